import { parseDuration } from 'ozoned/toolkit';
import { expect, test } from 'vitest';
import { site } from '../support/site.js';

test.each([
  ['30', 30],
  ['0.5', 0.5],
  ['700ms', 0.7],
  ['30s', 30],
  ['5 m', 300],
  ['1h30m', 5400],
  ['7d', 604_800],
  ['1y', 31_536_000],
])('%s is %d seconds', (text, seconds) => expect(parseDuration(text)).toBe(seconds));

test.each(['', 's', '1M', '10min', '1h30', '-1s', '1,5h', 'max'])('%j is no time', (text) => {
  expect(() => parseDuration(text)).toThrow('a time such as 30s');
});

test('settings and attributes take units', async () => {
  let upstreamTimeout;
  const { get } = await site({
    loads: ['*'],
    extensions: [{ name: 'spy', setup: (_, { server }) => ({ upstreamTimeout } = server) }],
    server: '<servertimeout>2m</servertimeout><shutdowntimeout>1s</shutdowntimeout>',
    host: '<shed max-delay="1h"/><ratelimit requests="2" seconds="2h"/><cors max_age="1d" methods="PUT"/>',
  });
  const headers = { origin: 'http://a.test', 'access-control-request-method': 'PUT' };
  expect((await get('/', { method: 'OPTIONS', headers })).headers['access-control-max-age']).toBe('86400');
  await get('/');
  expect(Number((await get('/')).headers['retry-after'])).toBeGreaterThan(3000);
  expect(upstreamTimeout).toBe(120);
});

test('bounds hold for a time with a unit', async () => {
  await expect(site({ server: '<servertimeout>1y</servertimeout>' })).rejects.toThrow('at most 2000000 s, got 1y');
});
