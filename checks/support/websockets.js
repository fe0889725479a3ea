// WebSockets from Chromium over HTTP/2, to an extension, an upstream and an application.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import { WebSocketServer } from 'ws';
import { freePort, root, selfSigned, startOzoned, until, write } from '../../bench/harness.js';

const APP = `import http from 'node:http';
import { WebSocketServer } from ${JSON.stringify(import.meta.resolve('ws'))};
const server = http.createServer();
new WebSocketServer({ server }).on('connection', (socket) => socket.on('message', (data, binary) => socket.send(data, { binary })));
export default server;`;

/** Runs in the page. `join` resolves to an open socket, and `echo` to whether a message has come back the same. */
function helpers() {
  globalThis.join = (path) =>
    new Promise((resolve, reject) => {
      const socket = new WebSocket(`wss://${location.host}${path}`);
      socket.closed = new Promise((done) => socket.addEventListener('close', ({ code }) => done(code)));
      socket.onopen = () => resolve(socket);
      socket.onerror = () => reject(new Error(`${path} was refused`));
    });
  globalThis.echo = (socket, text) =>
    new Promise((resolve) => {
      socket.onmessage = ({ data }) => resolve(data === text);
      socket.closed.then(() => resolve(false));
      socket.send(text);
    });
}

/** Starts the server of the package in `folder`, and opens a page of it. */
export async function webSocketSite(browser, folder) {
  const upstream = new WebSocketServer({ host: '127.0.0.1', port: 0, perMessageDeflate: true });
  upstream.on('connection', (socket) => socket.on('message', (data, binary) => socket.send(data, { binary })));
  await once(upstream, 'listening');
  const port = await freePort();
  write({ 'sockets/index.html': '<title>Sockets</title>', 'sockets.mjs': APP });
  const server = await startOzoned(
    `<port protocol="HTTPS">127.0.0.1:${port}</port>${await selfSigned()}<logdir>logs-${port}</logdir>
    <extension module="${folder}/examples/site-api/index.ts"/>
    <host>
      <wsping path="step"/>
      <site path="proxy"><revproxy to="http://127.0.0.1:${upstream.address().port}"/></site>
      <site path="app"><app module="sockets.mjs"/></site>
      <site path="private">
        <authbasic realm="r"><plain login="sample" password="example"/></authbasic>
        <wsping path="step"/>
        <static dir="sockets"/>
      </site>
      <static dir="sockets"/>
    </host>`,
    {
      loads: ['staticmod', 'revproxy', 'appmod', 'authbasic'],
      log: 'json',
      main: `${folder}/dist/src/cli/main.js`,
    },
  );
  const baseURL = `https://127.0.0.1:${port}`;
  const page = await browser.newPage({ baseURL, ignoreHTTPSErrors: true });
  await page.addInitScript(helpers);
  await page.goto('/');

  /** Waits for `count` lines of closed WebSockets in all, which must have come over HTTP/2. */
  async function assertLogged(count) {
    const lines = () => fs.readFileSync(`${root}/logs-${port}/access.log`, 'utf8').match(/.*"status":101.*/g) ?? [];
    await until(`${count} WebSockets in the log`, () => lines().length >= count);
    assert.deepEqual(new Set(lines().map((line) => JSON.parse(line).protocol)), new Set(['HTTP/2.0']));
  }

  async function assertEchoes() {
    for (const path of ['/step', '/proxy/', '/app/']) {
      const outcome = await page.evaluate(async (path) => {
        const socket = await join(path);
        const large = Array.from({ length: 40_000 }, Math.random).join();
        const echoed = [await echo(socket, 'héllo'), await echo(socket, large)];
        socket.close(1000);
        return { echoed, code: await socket.closed, deflates: socket.extensions.includes('deflate') };
      }, path);
      assert.deepEqual(outcome, { echoed: [true, true], code: 1000, deflates: path === '/proxy/' }, path);
    }
    await assertLogged(3);
  }

  return { server, page, baseURL, assertLogged, assertEchoes };
}
