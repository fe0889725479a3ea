import fs from 'node:fs';
import http from 'node:http';
import { describe, expect, test } from 'vitest';
import { listen, send } from '../support/client.js';
import { serve, spawned } from '../support/command.js';
import { isRoot, tempTree } from '../support/files.js';
import { configuration } from '../support/site.js';

const says = (code, pattern) => ({ code, output: expect.stringMatching(pattern) });
const PAGE = { headers: { accept: 'text/html' } };

describe('with no -c', () => {
  const project = () =>
    tempTree({ 'ozoned.conf': configuration({ loads: ['*'], host: '<static dir="www"/>' }), 'www/a': 'A' });

  test('every command uses ./ozoned.conf', async () => {
    const root = project();
    expect(await spawned(['check'], root)).toEqual(says(0, /^ozoned\.conf is OK/));
    expect(await spawned(['explain', '/a'], root)).toEqual(says(0, /=> 200/));
    const server = await serve([], root);
    expect((await send(server.port, '/a')).body).toBe('A');
    for (const command of ['status', 'reload', 'stop']) expect((await spawned([command], root)).code, command).toBe(0);
    expect(await server.exited).toBe(0);
  });

  test('extensions lists its own, or only the built-ins if it has errors', async () => {
    const files = { 'mine.mjs': "export default { name: 'mine' }" };
    const server = '<extension module="mine.mjs"/>';
    const list = (host) =>
      spawned(['extensions'], tempTree({ ...files, 'ozoned.conf': configuration({ server, host }) }));
    expect(await list('')).toEqual(says(0, /^mine$/m));
    expect(await list('<wrong/>')).toEqual(says(0, /only the built-ins are listed.*^staticmod/ms));
  });

  test.skipIf(fs.existsSync('/etc/ozoned'))('the error names both places', async () => {
    expect(await spawned(['check'], tempTree())).toEqual(says(1, /\.\/ozoned\.conf or \/etc\/ozoned\/.*ozoned init/s));
  });

  test.runIf(isRoot)("another user's file must be named", async () => {
    const root = project();
    fs.chownSync(`${root}/ozoned.conf`, 12345, 12345);
    expect(await spawned(['check'], root)).toEqual(says(1, /belongs to another user.*-c ozoned\.conf/s));
    expect((await spawned(['check'], root, { env: { SUDO_UID: '12345' } })).code).toBe(0);
  });
});

test.each([
  [['explian', '-X', 'PUT', '/a'], /Did you mean the command "explain"/],
  [['restart'], /Did you mean "ozoned reload"/],
  [['--reverse-proxy', 'http://a/b'], /no path or password/],
  [['--reverse-proxy', ':8080'], /proxy to itself.*-P/s],
  [['--reverse-proxy', '3000', '--spa'], /need a folder/],
])('%j says what is wrong', async (args, output) => {
  expect(await spawned(args, tempTree())).toEqual(says(1, output));
});

test('a number after -p draws a warning that names -P', async () => {
  const { output } = await serve(['.', '-P', '0', '-p', '3000'], tempTree());
  expect(output).toMatch(/warning: -p names a pid file.*-P 3000/);
});

describe('--reverse-proxy', () => {
  const upstream = () => listen(http.createServer((request, response) => response.end(`upstream ${request.url}`)));

  test('alone passes everything on, and serves no file', async () => {
    const root = tempTree({ 'a.txt': 'A', 'ozoned.conf': 'unused' });
    const { port } = await serve(['--reverse-proxy', `127.0.0.1:${await upstream()}`, '-P', '0'], root);
    expect((await send(port, '/a.txt?b')).body).toBe('upstream /a.txt?b');
  });

  test('with a folder and --spa gets what is neither a file nor a page', async () => {
    const root = tempTree({ 'www/index.html': 'app', 'www/a.js': 'script' });
    const to = `http://127.0.0.1:${await upstream()}`;
    const { port } = await serve(['www', '--spa', '--reverse-proxy', to, '-P', '0'], root);
    const requests = [['/a.js'], ['/users/7', PAGE], ['/api/users'], ['/', { ...PAGE, method: 'POST' }]];
    const responses = await Promise.all(requests.map((request) => send(port, ...request)));
    expect(responses.map(({ body }) => body)).toEqual(['script', 'app', 'upstream /api/users', 'upstream /']);
  });
});
