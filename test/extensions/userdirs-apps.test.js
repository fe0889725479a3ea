import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import { expect, test, vi } from 'vitest';
import WebSocket, { WebSocketServer } from 'ws';
import { send } from '../support/client.js';
import { isRoot } from '../support/files.js';
import { site } from '../support/site.js';
import { appAt } from './user-programs.js';

const APP = 'app="unix:@ROOT@/\\1.sock"';
const PASSWORD = '<authbasic realm="r"><plain login="a" password="b"/></authbasic>';

async function host(rules, attributes = APP) {
  const made = await site({
    loads: ['userconf'],
    host: `<userdirs homes="@ROOT@" ${attributes}/>`,
    files: {
      domains: 'www.ann.test ann\n',
      'ann/public_html/a.txt': 'file',
      'ann/.ocsigen': rules,
      'bob/public_html/b': '',
      'bob/.ocsigen': rules,
    },
  });
  const port = await made.listen();
  const ask = (url, options) => send(port, url, options);
  return { ...made, port, ask, seen: async (url, options) => JSON.parse((await ask(url, options)).body) };
}

test("a site's requests go to the program, with or without its path", async () => {
  const { root, ask, seen } = await host(
    '<site path="a"><userapp/></site><site path="b"><userapp strip="true"/></site>',
  );
  await appAt(`${root}/ann.sock`);
  expect(await seen('/~ann/a/x%20y?q=1', { method: 'PUT', body: 'text' })).toMatchObject({
    url: '/~ann/a/x%20y?q=1',
    method: 'PUT',
    body: 'text',
  });
  expect(await seen('/~ann/b/x')).toMatchObject({ url: '/x', headers: { 'x-forwarded-prefix': '/~ann/b' } });
  expect((await ask('/~ann/a.txt')).body).toBe('file');
});

test('under an own domain, the prefix and the paths of cookies are those that the visitor sees', async () => {
  const rules = '<site path="b"><userapp strip="true"/></site><userapp strip="true"/>';
  const { root, ask, seen } = await host(rules, `${APP} domains="@ROOT@/domains"`);
  await appAt(`${root}/ann.sock`);
  const own = { headers: { host: 'www.ann.test' } };
  expect(await seen('/b/x', own)).toMatchObject({ url: '/x', headers: { 'x-forwarded-prefix': '/b' } });
  expect((await seen('/x', own)).headers).not.toHaveProperty('x-forwarded-prefix');
  for (const path of ['/b/', '/~ann/b/']) {
    const { headers } = await ask(`/b/x?set-cookie=a=1;Path=${path}&location=${path}y`, own);
    expect(headers).toMatchObject({ 'set-cookie': ['a=1;Path=/b/'], location: '/b/y' });
  }
});

test('the program gets the name that a password proves, and no other', async () => {
  const { root, seen } = await host(`<site path="club">${PASSWORD}</site><userapp/>`);
  await appAt(`${root}/ann.sock`);
  const headers = { 'remote-user': 'forged', remote_user: 'forged', authorization: 'Basic YTpi' };
  expect(JSON.stringify(await seen('/~ann/', { headers }))).not.toContain('forged');
  const inside = await seen('/~ann/club/', { headers });
  expect(inside.headers['remote-user']).toBe('a');
  expect(JSON.stringify(inside)).not.toMatch(/forged|YTpi/);
});

test.each(['admin/x', 'Admin/x', 'admin;a/x', 'admin%2Fx', 'x/..;/admin/x'])('a rule covers %s', async (path) => {
  const { root, ask } = await host(`<site path="admin">${PASSWORD}</site><userapp/>`);
  await appAt(`${root}/ann.sock`);
  expect([400, 401]).toContain((await ask(`/~ann/${path}`)).status);
});

test('headers, cookies, early hints and trailers do not reach beyond the site', async () => {
  const { root, port } = await host('<userapp/>');
  await appAt(`${root}/ann.sock`, (_, res) => {
    res.writeEarlyHints({ link: '</a>; rel=preload', 'set-cookie': 'a=1; Path=/' });
    res.writeHead(200, { 'x-accel-redirect': '/x', 'alt-svc': 'clear', 'set-cookie': 'a=1; Path=/; Domain=x.test' });
    res.addTrailers({ 'set-cookie': 'b=1; Path=/' });
    res.end('body');
  });
  const hint = vi.fn();
  const request = http.get({ host: '127.0.0.1', port, path: '/~ann/', agent: false, headers: { te: 'trailers' } });
  const [response] = await once(request.on('information', hint), 'response');
  await response.toArray();
  expect(response.headers['set-cookie']).toEqual(['a=1; Path=/~ann/']);
  expect(Object.keys(response.headers).join()).not.toMatch(/accel|alt-svc/);
  expect([hint.mock.calls, response.trailers]).toEqual([[], {}]);
});

test('a WebSocket reaches the program', async () => {
  const { root, port } = await host('<userapp/>');
  const server = await appAt(`${root}/ann.sock`);
  new WebSocketServer({ server }).on('connection', (peer) => peer.on('message', (text) => peer.send(`re: ${text}`)));
  const client = new WebSocket(`ws://127.0.0.1:${port}/~ann/chat`);
  await once(client, 'open');
  client.send('hello');
  expect(String((await once(client, 'message'))[0])).toBe('re: hello');
  client.terminate();
});

test('each request goes to the socket that is there now, and to its own user', async () => {
  const { root, ask, logs } = await host('<userapp/>');
  expect((await ask('/~ann/')).status).toBe(502);
  expect(logs.at(-1).msg).toContain(`${root}/ann.sock`);
  for (const name of ['ann', 'bob', 'new']) await appAt(`${root}/${name}.sock`, (_, res) => res.end(name));
  expect([(await ask('/~ann/')).body, (await ask('/~bob/')).body]).toEqual(['ann', 'bob']);
  fs.renameSync(`${root}/new.sock`, `${root}/ann.sock`);
  expect((await ask('/~ann/')).body).toBe('new');
});

test.skipIf(!isRoot)("a socket of the server's own account is refused", async () => {
  const { root, ask } = await host('<userapp/>');
  await appAt(`${root}/ann.sock`);
  fs.chmodSync(`${root}/ann.sock`, 0o600);
  fs.chownSync(`${root}/ann`, 54321, 54321);
  fs.chownSync(`${root}/ann/.ocsigen`, 54321, 54321);
  expect((await ask('/~ann/')).status).toBe(403);
});

test('a program that does not answer holds up its own site only', async () => {
  const { root, ask } = await host('<userapp/>');
  const held = [];
  await appAt(`${root}/ann.sock`, (req, res) => (req.url.endsWith('slow') ? held.push(res) : res.end()));
  await appAt(`${root}/bob.sock`);
  const waiting = Array.from({ length: 128 }, () => ask('/~ann/slow'));
  await vi.waitFor(() => expect(held).toHaveLength(128), 20_000);
  expect([(await ask('/~ann/')).status, (await ask('/~bob/')).status]).toEqual([503, 200]);
  for (const res of held) res.end();
  await Promise.all(waiting);
  expect((await ask('/~ann/')).status).toBe(200);
});

test('without "app", the tag closes the site', async () => {
  const { ask, logs } = await host('<site path="a"><userapp/></site>', '');
  expect((await ask('/~ann/a.txt')).status).toBe(500);
  expect(logs.at(-1).msg).toContain('<userapp> needs a socket');
});

test.each(['127.0.0.1:3000', 'unix:/srv/app.sock', 'unix:~\\1/app.sock'])('app="%s" is refused', (app) =>
  expect(host('', `app="${app}"`)).rejects.toThrow('"app"'),
);
