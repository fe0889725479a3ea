import { once } from 'node:events';
import http from 'node:http';
import { expect, test } from 'vitest';
import WebSocket, { WebSocketServer } from 'ws';
import { listen } from '../support/client.js';
import { site } from '../support/site.js';

const LOGIN = '<authbasic realm="r"><plain login="a" password="b"/></authbasic>';
const MEMBER = { authorization: 'Basic YTpi' };

async function proxy(host) {
  const upstream = http.createServer((req, res) => res.end(req.url));
  new WebSocketServer({ server: upstream }).on('connection', (socket, { url }) => socket.close(1000, url));
  return site({ loads: ['*'], host: host.replaceAll('@', `http://127.0.0.1:${await listen(upstream)}`) });
}

test.each([
  ['<site path="a"><revproxy to="@"/></site>', 'POST', '/a?x'],
  ['<site path="a"><revproxy to="@" strip="true"/></site>', 'PUT', '/?x'],
  ['<site path="a" slash="optional"><revproxy to="@"/></site>', 'GET', '/a?x'],
  ['<site path="a" slash="optional"><site path=""><revproxy to="@"/></site></site>', 'GET', '/a?x'],
  ['<site path="a"><respond>up</respond></site>', 'GET', 'up'],
])('%s takes a %s for its bare path', async (host, method, body) => {
  expect(await (await proxy(host)).get('/a?x', { method })).toMatchObject({ status: 200, body });
});

test("a WebSocket for a site's bare path enters it", async () => {
  const port = await (await proxy('<site path="a"><revproxy to="@"/></site>')).listen();
  const [, reason] = await once(new WebSocket(`ws://127.0.0.1:${port}/a?x`), 'close');
  expect(String(reason)).toBe('/a?x');
});

test.each([
  ['', 'POST', 401],
  ['', 'GET', 301],
  ['slash="optional"', 'GET', 401],
])("a site's rules cover its bare path: %s %s", async (slash, method, status) => {
  const { get } = await proxy(`<site path="a" ${slash}>${LOGIN}</site><revproxy to="@"/>`);
  expect((await get('/a', { method })).status).toBe(status);
});

test('a site that only protects may name a file, or a folder with a dot', async () => {
  const { get } = await site({
    loads: ['*'],
    host: `<site path="cv.pdf">${LOGIN}</site><site path="v1.2">${LOGIN}</site><static dir="@ROOT@"/>`,
    files: { 'cv.pdf': 'cv', 'v1.2/a': '' },
  });
  expect((await get('/cv.pdf')).status).toBe(401);
  expect((await get('/cv.pdf', { headers: MEMBER })).body).toBe('cv');
  expect((await get('/v1.2', { headers: MEMBER })).headers.location).toBe('/v1.2/');
});

test('slash="optional" behind a site that redirects draws a warning', async () => {
  const { logs } = await proxy(
    `<site path="a">${LOGIN}</site><site path="a" slash="optional"><revproxy to="@"/></site>`,
  );
  expect(logs).toMatchObject([{ msg: expect.stringContaining('Give that site slash="optional" too') }]);
});
