import { expect, onTestFinished, test, vi } from 'vitest';
import { createAccessLog } from '../../dist/src/base/logging/access-log.js';
import { connect } from '../support/client.js';
import { eventually } from '../support/command.js';
import { site } from '../support/site.js';

test.each([
  [400, 'NOT HTTP\r\n\r\n'],
  [400, 'POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 1\r\ncontent-length: 2\r\n\r\n'],
  [408, 'GET / HTTP/1.1\r\nhost'],
  [417, 'GET / HTTP/1.1\r\nhost: a\r\nexpect: miracles\r\nconnection: close\r\n\r\n'],
  [431, `GET / HTTP/1.1\r\nhost: a\r\nx: ${'x'.repeat(20_000)}\r\n\r\n`],
])('a request that is refused with %i has one line in the access log', async (status, text) => {
  const { listen, accessLog } = await site({ server: status === 408 ? '<timeout>1</timeout>' : '' });
  const peer = await connect(await listen());
  peer.socket.write(text);
  expect(await peer.closed).toMatch(`HTTP/1.1 ${status} `);
  await eventually(() => expect(accessLog.map(JSON.parse)).toMatchObject([{ status, remoteAddress: '127.0.0.1' }]));
});

test('a combined line has the time of arrival, and an address even on a Unix socket', () => {
  vi.setSystemTime('2026-03-01T00:00:10Z');
  onTestFinished(() => vi.useRealTimers());
  const lines = [];
  const log = createAccessLog('combined', (_, line) => lines.push(line));
  log({ remoteAddress: '', method: '-', status: 408, bytes: 0, ms: 30_000 });
  expect(lines).toEqual(['0.0.0.0 - - [28/Feb/2026:23:59:40 +0000] "-" 408 0 "-" "-"\n']);
});

test('a wrong password is a warning with the address and the login, and the challenge is not', async () => {
  const plain = '<plain login="a" password="right"/>';
  const { get, logs } = await site({
    loads: ['authbasic', 'authsession'],
    server: '<datadir>@ROOT@/data</datadir>',
    host: `<site path="s"><authsession route="in">${plain}</authsession></site><authbasic realm="r">${plain}</authbasic>`,
  });
  const basic = (pair) => ({ headers: { authorization: `Basic ${btoa(pair)}` } });
  const json = (body) => ({
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify(body),
  });
  await get('/');
  await get('/', basic('a:right'));
  await get('/s/in', json({ login: 'a', password: 'right' }));
  expect(logs).toEqual([]);
  await get('/', basic('a:secret'));
  await get('/s/in', json({ login: 'b', password: 'secret' }));
  const warning = { level: 'warn', msg: 'wrong password', remoteAddress: '127.0.0.1' };
  expect(logs).toMatchObject([
    { ...warning, login: 'a' },
    { ...warning, login: 'b' },
  ]);
  expect(JSON.stringify(logs)).not.toContain('secret');
});
