import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import WebSocket from 'ws';
import { ozoned } from '../support/command.js';
import { copyExample, refusal, runExample } from './example.js';
import { siteApi } from './site-api.js';

test('/ip tells the address, /ws-ping echoes, and every error has a reason', async () => {
  const { get, port } = await siteApi({ start: runExample });
  expect(await get('/ip?ip=x', { headers: { 'x-forwarded-for': '192.0.2.1' } })).toMatchObject({
    status: 200,
    headers: { 'content-type': 'text/plain; charset=utf-8', 'cache-control': 'no-store' },
    body: '127.0.0.1',
  });

  const socket = new WebSocket(`ws://127.0.0.1:${port}/ws-ping`);
  onTestFinished(() => socket.terminate());
  await once(socket, 'open');
  for (const message of ['héllo', Buffer.from([0, 255]), 'x'.repeat(500_000), '']) {
    socket.send(message);
    const [data, binary] = await once(socket, 'message');
    expect(binary ? data : String(data)).toEqual(message);
  }

  expect((await get('/')).headers).not.toHaveProperty('reason');
  expect(await get('/ws-ping')).toMatchObject(refusal(426, 'this address takes WebSocket connections only'));
  expect(await get('/ip', { method: 'POST' })).toMatchObject(refusal(405, 'this address takes GET requests only'));
  expect(await get('/ip/more')).toMatchObject(refusal(404, 'not found'));
  expect(await get('/%zz')).toMatchObject(refusal(400, expect.stringMatching(/\w/)));

  const burst = await Promise.all(Array.from({ length: 120 }, () => get('/dns/lookup')));
  expect(burst.find(({ status }) => status !== 400)).toMatchObject(refusal(429, 'too many requests'));
});

test('/admin/auth logs in by POST and PUT, and out by DELETE', async () => {
  const { get } = await siteApi();
  const logIn = (method, type, body) => get('/admin/auth', { method, headers: { 'content-type': type }, body });
  const form = 'application/x-www-form-urlencoded';

  expect(await get('/admin/')).toMatchObject({ ...refusal(401, 'unauthorized'), body: expect.stringMatching(/<form/) });
  const wrong = await logIn('POST', form, 'login=sample&password=wrong');
  expect(wrong).toMatchObject(refusal(401, 'the login or the password is wrong'));
  expect(wrong.headers).not.toHaveProperty('set-cookie');

  for (const attempt of [
    ['POST', form, 'login=sample&password=example'],
    ['PUT', 'application/json', '{"login":"sample","password":"example"}'],
  ]) {
    const [cookie] = (await logIn(...attempt)).headers['set-cookie'][0].split(';');
    expect((await get('/admin/', { headers: { cookie } })).body).toContain('You are logged in');
    expect(await get('/admin/auth', { method: 'DELETE', headers: { cookie } })).toMatchObject({
      status: 200,
      headers: { 'set-cookie': [expect.stringContaining(`${cookie.split('=')[0]}=; Max-Age=0`)] },
    });
  }
});

test.each([
  [
    {
      'resolver="127.0.0.1:53"': 'resolver="127.0.0.1:65589"',
      'port="853"': 'allow="127.0.0.1/33"',
      'path="search" dir="www"': 'path="search" dir="absent"',
    },
    ['expected an address such as 127.0.0.1:53', 'cannot use "allow": expected an IP', 'cannot read the pages: ENOENT'],
  ],
  [
    { 'resolver="127.0.0.1:53"': 'resolver="dns.test"', 'port="853"': 'ca="index.ts"' },
    ['expected an address such as 127.0.0.1:53', 'cannot use "ca"'],
  ],
])('faulty settings fail the load, each with its place (%#)', async (settings, messages) => {
  const { code, output } = await ozoned(['check', '-c', 'ozoned.conf'], copyExample('site-api', { settings }));
  expect(code).toBe(1);
  for (const message of messages) expect(output).toMatch(new RegExp(`ozoned.conf:\\d+:\\d+: ${message}`));
});
