import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { holdSocket, whyForeign } from '../../dist/extensions/userconf/script-socket.js';
import { isRoot, tempTree } from '../support/files.js';
import { site } from '../support/site.js';

const SERVER = process.geteuid();
const ANN = 54321;

/** A server that answers every connection with `name`. */
async function listenAt(path, name = '') {
  const server = net.createServer((socket) => socket.end(name));
  onTestFinished(() => server.close());
  await once(server.listen(path), 'listening');
}

test.each([
  ["the account's own", ANN, 0o660, '/run/ann.sock', undefined],
  ["the account's own behind a link", ANN, 0o660, '/run/php8-ann.sock', undefined],
  ["the server's alone", SERVER, 0o600, '/run/ann.sock', undefined],
  ["the server's behind a link", SERVER, 0o600, '/run/bob.sock', expect.stringContaining('leads to /run/bob.sock')],
  ["the server's and its group's, as Debian's default", SERVER, 0o660, '/run/ann.sock', expect.stringContaining('660')],
  ["another account's", 54322, 0o600, '/run/ann.sock', expect.stringContaining('uid 54322')],
])('a socket that is %s is judged by its owner', (_, uid, mode, realPath, why) => {
  expect(whyForeign({ stats: { uid, mode, isSocket: () => true }, realPath }, ANN, '/ann.sock')).toEqual(why);
});

test.skipIf(!fs.existsSync('/proc/self/fd'))('the socket that was checked is the one connected to', async () => {
  const root = tempTree();
  await listenAt(`${root}/a`, 'checked');
  await listenAt(`${root}/b`, 'swapped');
  const held = await holdSocket(`${root}/a`);
  onTestFinished(held.release);
  fs.renameSync(`${root}/b`, `${root}/a`);
  expect(String(await once(net.connect(held.path), 'data'))).toBe('checked');
});

const withScript = (files) =>
  site({
    loads: ['userconf'],
    host: '<userdirs homes="@ROOT@" php="unix:@ROOT@/\\1.sock"/>',
    files: { 'ann/public_html/a.php': '', ...files },
  });

test('a file that is no socket is refused, and logged once', async () => {
  const { get, logs } = await withScript({ 'ann.sock': '' });
  expect([(await get('/~ann/a.php')).status, (await get('/~ann/a.php')).status]).toEqual([403, 403]);
  expect(logs.map(({ msg }) => msg)).toEqual([expect.stringMatching(/ann\.sock .*not a socket.*listen\.owner/)]);
});

test.skipIf(!isRoot)("another account's socket is refused", async () => {
  const { root, get } = await withScript();
  await listenAt(`${root}/ann.sock`);
  fs.chownSync(`${root}/ann.sock`, ANN, ANN);
  expect(await get('/~ann/a.php')).toMatchObject({ status: 403, body: expect.stringContaining('does not belong') });
});

test('a socket that nobody listens on is logged by its name', async () => {
  const { root, get, logs } = await withScript();
  const server = net.createServer();
  await once(server.listen(`${root}/bound`), 'listening');
  fs.renameSync(`${root}/bound`, `${root}/ann.sock`);
  await once(server.close(), 'close');
  expect((await get('/~ann/a.php')).status).toBe(502);
  expect(JSON.stringify(logs)).toContain(`ECONNREFUSED ${root}/ann.sock`);
});

/** Listens at `.start`, and answers with what `work` returns. The result gathers what was sent. */
async function starterAt(root, work) {
  const asked = [];
  const server = net.createServer(async (socket) => {
    asked.push(String(await once(socket, 'data')));
    socket.end(await work());
  });
  onTestFinished(() => server.close());
  await once(server.listen(`${root}/.start`), 'listening');
  return asked;
}

test('a missing socket is asked for once, and then used', async () => {
  const { root, get } = await withScript();
  const asked = await starterAt(root, () => listenAt(`${root}/ann.sock`));
  const responses = await Promise.all([get('/~ann/a.php'), get('/~ann/a.php')]);
  // What listens there speaks no FastCGI.
  expect(responses.map(({ status }) => status)).toEqual([502, 502]);
  expect(asked).toEqual(['ann\n']);
});

test("the starter's refusal is logged, and a script that does not exist asks for nothing", async () => {
  const { root, get, logs } = await withScript();
  const asked = await starterAt(root, () => 'a system account\n');
  expect([(await get('/~ann/gone.php')).status, asked]).toEqual([404, []]);
  expect((await get('/~ann/a.php')).status).toBe(403);
  expect(logs.map(({ msg }) => msg)).toEqual([expect.stringMatching(/scripts of ann: a system account$/)]);
});
