import fs from 'node:fs';
import net from 'node:net';
import { createServer } from 'ozoned';
import { describe, expect, test, vi } from 'vitest';
import { folderConfiguration } from '../../dist/src/cli/serve-folder.js';
import { listen, send } from '../support/client.js';
import { PROJECT, serve, spawned } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { configuration } from '../support/site.js';

const loads = ['staticmod', 'redirectmod', 'userconf'];

const PROBE = `setInterval(() => {}, 1000);
async function* endless() { yield 'first'; await new Promise(() => {}); }
export default { name: 'probe', tags: { probe: { attributes: { mode: { type: ['a', 'b'], required: true } },
  create: () => ({ handle: ({ path, method, headers }) =>
    path === '/script' ? { kind: 'found', response() { console.log('THE SCRIPT RAN'); return {}; } }
    : path === '/events' ? { kind: 'found', response: { body: endless() } }
    : path === '/echo' ? { kind: 'stop-all', status: 400, reason: method + ' with ' + headers['x-a'] }
    : { kind: 'next' } }) } } }`;

const HOST = `<probe mode="a"/>
<redirect suburl="old" dest="/new"/>
<userconf regexp="~(\\w+)/(.*)" conf="\\1/rules" prefix="~\\1" url="\\2" localpath="\\1/www"/>
<site path="s">
<static dir="ann/www"/>
</site>`;

const project = (port) =>
  tempTree({
    'a.conf': configuration({ loads, server: '<extension module="probe.mjs"/>', host: HOST, port }),
    'probe.mjs': PROBE,
    'ann/rules': '\n<static dir="."/>',
    'ann/www/a.txt': 'A',
  });

/** Moves a configuration from its usual port to one that the system chooses. */
function onAnyPort(file) {
  const text = fs.readFileSync(file, 'utf8');
  expect(text).toContain('<port>127.0.0.1:8080</port>');
  fs.writeFileSync(file, text.replace('127.0.0.1:8080', '127.0.0.1:0'));
}

test("--version prints the package's version", async () => {
  const { version } = JSON.parse(fs.readFileSync(`${PROJECT}package.json`));
  expect(await spawned(['--version'], tempTree())).toEqual({ code: 0, output: `${version}\n` });
});

describe('check', () => {
  test("passes a good file without binding its port or waiting for an extension's timer", async () => {
    const root = project(await listen(net.createServer()));
    expect(await spawned(['check', '-c', 'a.conf'], root)).toEqual({ code: 0, output: expect.stringMatching(/is OK/) });
  });

  test('--strict fails on a warning, and only then', async () => {
    const root = tempTree({
      'good.conf': configuration({ loads, host: '<redirect suburl="a" dest="/b"/>' }),
      'doubtful.conf': configuration({ loads, host: '<redirect suburl="(?!b)a" dest="/b"/>' }),
    });
    expect((await spawned(['check', '--strict', '-c', 'good.conf'], root)).code).toBe(0);
    expect((await spawned(['check', '-c', 'doubtful.conf'], root)).code).toBe(0);
    const { code, output } = await spawned(['check', '--strict', '-c', 'doubtful.conf'], root);
    expect(code).toBe(1);
    expect(output).toMatch(/^doubtful\.conf:6:\d+: warning: .*fails under --strict: 1 warning\n$/s);
  });

  test("a fault in a user's file is a warning", async () => {
    const root = tempTree({
      'a.conf': configuration({ loads, host: '<userdirs homes="homes"/>' }),
      'homes/ann/.ocsigen': '<statik/>',
    });
    const output = expect.stringContaining('ann/.ocsigen:1:2: warning: ');
    expect(await spawned(['check', '-c', 'a.conf'], root)).toEqual({ code: 0, output });
    expect(await spawned(['check', '--strict', '-c', 'a.conf'], root)).toEqual({ code: 1, output });
  });

  test('reports every error, without a stack, and exits with 1', async () => {
    const root = tempTree({ 'a.conf': configuration({ loads, host: '<statik/>\n<redirect/>' }) });
    const { code, output } = await spawned(['check', '-c', 'a.conf'], root);
    expect(code).toBe(1);
    expect(output).toMatch(/^a\.conf:6:2: .*^a\.conf:7:2: /ms);
    expect(output).not.toMatch(/^\s+at /m);
  });
});

describe('explain', () => {
  const explain = (...args) => spawned(['explain', '-c', 'a.conf', ...args], project());

  test.each([
    [
      ['/s/a.txt'],
      /host \* +a\.conf:5\n.*<redirect> next +a\.conf:7\n.*does not match old.*site \/s\/ +a\.conf:9\n.*<static> found 200 +a\.conf:10\n.*ann\/www\/a\.txt\n=> 200 OK/s,
    ],
    [['/~ann/none'], /<static> next +\S*ann\/rules:2\n.*none does not exist.*=> 404/s],
    [['http://a.test/echo', '-X', 'PUT', '-H', 'X-A: b'], /<probe> stop-all 400.*PUT with b/s],
  ])('%j shows each step with its line, its answer and why', async (args, output) => {
    expect(await explain(...args)).toEqual({ code: 0, output: expect.stringMatching(output) });
  });

  test('makes no page', async () => {
    const { output } = await explain('/script');
    expect(output).toMatch(/<probe> found.*not run/s);
    expect(output).not.toMatch('THE SCRIPT RAN');
  });

  test('does not wait for a body', async () => {
    expect(await explain('/events')).toEqual({ code: 0, output: expect.stringMatching(/=> 200 OK/) });
  });

  test('refuses what is no URL', async () => {
    expect(await explain('a.txt')).toEqual({ code: 1, output: expect.stringMatching(/is no URL/) });
  });
});

test("extensions lists the built-in tags with their attributes, and a file's own", async () => {
  const { code, output } = await spawned(['extensions', '-c', 'a.conf'], project());
  expect(code).toBe(0);
  for (const line of [/^staticmod/m, /<static .*dir=.*> \*$/m, /<listdirs value=/, /<probe mode="a\|b">$/m]) {
    expect(output).toMatch(line);
  }
});

test('init writes a site that serves, and never overwrites', async () => {
  const root = tempTree();
  expect((await spawned(['init'], root)).code).toBe(0);
  onAnyPort(`${root}/ozoned.conf`);
  expect(await spawned(['init'], root)).toEqual({ code: 1, output: expect.stringMatching(/already exists/) });
  fs.writeFileSync(`${root}/www/.env`, 'private');
  const { port } = await serve([], root);
  expect((await send(port, '/.env')).status).toBe(404);
  expect((await send(port, '/', { headers: { 'accept-encoding': 'gzip' } })).headers['content-encoding']).toBe('gzip');
  expect((await send(port, '/')).body).toBe(fs.readFileSync(`${root}/www/index.html`, 'utf8'));
});

test('init points editors at the schema, which the schema command prints again', async () => {
  const root = tempTree();
  await spawned(['init'], root);
  const read = (name) => fs.readFileSync(`${root}/${name}`, 'utf8');
  const [, location] = /xsi:noNamespaceSchemaLocation="(.*?)"/.exec(read('ozoned.conf'));
  expect(await spawned(['schema'], root)).toEqual({ code: 0, output: read(location) });
  expect(JSON.parse(read('.vscode/settings.json'))['files.associations']).toEqual({ 'ozoned.conf': 'xml' });
});

describe('serving a folder', () => {
  test('without an index names the flag that lists it', async () => {
    const server = await serve(['www', '-P', '0'], tempTree({ 'www/a.txt': 'A' }));
    await vi.waitFor(() => expect(server.output).toContain('--directory-listing'), 10_000);
  });

  test.each([
    [['www'], 404],
    [['--serve', 'www', '--directory-listing'], 200],
  ])('%j serves on loopback, and answers %d for a folder without an index', async (args, listing) => {
    const { port, output } = await serve([...args, '-P', '0'], tempTree({ 'www/a.txt': 'A' }));
    expect(output).toContain(`http://127.0.0.1:${port}/`);
    expect([(await send(port, '/a.txt')).body, (await send(port, '/')).status]).toEqual(['A', listing]);
  });

  test.each(['www', '.dotted/www', `a "b" <c> & 'd' `, 'a\\\\1 $u(x) (.*)+[', '&amp; 100%41 é😀\n'])(
    'the folder %j is served, without its dotfiles but for .well-known',
    async (name) => {
      const shown = ['a.txt', 'd/a.b', '.well-known/a'];
      const hidden = ['.env', '.git/config', 'd/.env', '.well-known/.a', '.well-known2/a', '.well/a', '..a'];
      const root = tempTree(Object.fromEntries([...shown, ...hidden].map((file) => [`${name}/${file}`, file])));
      const server = await createServer(folderConfiguration(`${root}/${name}`, { directoryListing: true }));
      for (const file of shown) expect((await server.inject(`/${file}`)).body).toBe(file);
      for (const file of [...hidden, '%2eenv', '.git', '.git/']) {
        expect((await server.inject(`/${file}`)).status, file).toBe(404);
      }
      const { body } = await server.inject({ url: '/', headers: { accept: 'application/json' } });
      expect(JSON.parse(body).map((entry) => entry.name)).toEqual(['.well-known', 'd', 'a.txt']);
    },
  );

  test.each([
    [['chek'], /not a folder or a command\nDid you mean the command "check"/],
    [['a.conf'], /ozoned -c a\.conf/],
    [['.', '-P', 'http'], /Expected a number/],
    [['-c', 'none.conf'], /cannot read none\.conf/],
  ])('%j says what is wrong', async (args, output) => {
    expect(await spawned(args, tempTree({ 'a.conf': '' }))).toEqual({ code: 1, output: expect.stringMatching(output) });
  });

  test('a port in use gets one line that says what to do', async () => {
    const port = await listen(net.createServer());
    const { code, output } = await spawned(['.', '-P', String(port)], tempTree());
    expect(code).toBe(1);
    expect(output).toMatch(new RegExp(`^.*127.0.0.1:${port}.*in use.*choose another port\n$`));
  });
});

test("the sample configuration shows a page, a redirect, a listing and a user's site", async () => {
  const root = tempTree();
  fs.cpSync(`${PROJECT}etc`, `${root}/etc`, { recursive: true });
  onAnyPort(`${root}/etc/ozoned.conf`);
  const { port } = await serve(['-c', 'etc/ozoned.conf'], root);
  for (const [url, expected] of Object.entries({
    '/': { status: 200, body: expect.stringContaining('ozoned is running') },
    '/style.css': { status: 200 },
    '/old-home': { status: 302, headers: { location: '/' } },
    '/files/': { body: expect.stringContaining('about.txt') },
    '/~sample': { status: 301, headers: { location: '/~sample/' } },
    '/~sample/': { body: expect.stringContaining("A user's site") },
    '/~sample/pictures': { status: 302, headers: { location: '/~sample/photos/' } },
    '/~sample/photos/': { body: expect.stringContaining('sunrise.svg') },
    '/~sample/.ocsigen': { status: 404 },
    '/nowhere': { status: 404 },
  })) {
    expect(await send(port, url), url).toMatchObject(expected);
  }
});
