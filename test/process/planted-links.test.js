import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import { describe, expect, test } from 'vitest';
import { eventually, launch, ozoned, serve } from '../support/command.js';
import { isRoot, writeFiles } from '../support/files.js';
import { conf, running, tree } from './running.js';

const OTHER = 4242;
const planted = (link) => ({ link, uid: OTHER });
const refusal = (root, name) => `${root}/${name} is a symbolic link of another user (uid ${OTHER})`;

/** Each thing that the supervisor makes, placed below `data/tmp`, with the name that it gets there. */
const PLACES = [
  ['<datadir>', { server: '<datadir>data/tmp/x/y</datadir>' }, 'x'],
  ['<uploaddir>', { server: '<uploaddir>data/tmp/up</uploaddir>' }, 'up'],
  ['<logdir>', { server: '<logdir>data/tmp/log</logdir>' }, 'log'],
  ['<commandpipe>', { server: '<commandpipe>data/tmp/run/pipe</commandpipe>' }, 'run'],
  ['a Unix port', { server: '<port>unix:data/tmp/web</port>' }, 'web'],
  ['the pid file', { flags: ['-p', 'data/tmp/pid'] }, 'pid'],
  ['the runtime folder', { env: { OZONED_RUNTIME_DIR: 'data/tmp/run' } }, 'run'],
];

/** A tree in which another user owns `data`, and `target` is the folder to protect. */
function hostileTree(server, files) {
  const root = tree(server, { 'data/': '', 'target/': '', ...files });
  if (isRoot) fs.chownSync(`${root}/data`, OTHER, OTHER);
  return root;
}

test.each(PLACES)("%s may lie behind a link of the server's own user", async (_, { server, flags = [], env }, name) => {
  const root = hostileTree(server, { 'data/tmp': { link: '../hop' }, hop: { link: '@ROOT@/target' } });
  const { output } = await serve(['-c', 'o.conf', ...flags], root, { env });
  expect([fs.readdirSync(`${root}/target`), output]).toEqual([[name], expect.not.stringContaining('symbolic')]);
  expect((await ozoned(['stop', '-c', 'o.conf'], root, { env })).code).toBe(0);
});

describe.runIf(isRoot)('root', () => {
  test.each(PLACES)("does not follow another user's link to %s", async (_, { server, flags = [], env }) => {
    const root = hostileTree(server, { 'data/tmp': planted('../target') });
    const started = launch(['-c', 'o.conf', ...flags], root, { env });
    await eventually(() => expect(started.output).toContain(refusal(root, 'data/tmp')));
    expect(fs.readdirSync(`${root}/target`)).toEqual([]);
  });

  test.each([
    ['a log file', '<logdir>data</logdir>', { 'data/access.log': planted('../target/file') }, 'data/access.log'],
    ['the pipe', '<commandpipe>data/pipe</commandpipe>', { 'data/pipe': planted('../target/file') }, 'data/pipe'],
    ['a socket', '<port>unix:data/web</port>', { 'data/web': planted('../target/file') }, 'data/web'],
    [
      'where its own leads',
      '<logdir>log</logdir>',
      { log: { link: 'data/l' }, 'data/l': planted('../target') },
      'data/l',
    ],
    [
      'where its own log link leads',
      '<logdir>log</logdir>',
      { 'log/errors.log': { link: '../data/l' }, 'data/l': planted('../target/file') },
      'data/l',
    ],
  ])("refuses another user's link in place of %s", async (_, server, files, name) => {
    const root = hostileTree(server, files);
    expect(await ozoned(['-c', 'o.conf'], root)).toEqual({
      code: 1,
      output: expect.stringContaining(refusal(root, name)),
    });
    expect(fs.readdirSync(`${root}/target`)).toEqual([]);
  });

  test("refuses a hard link in place of a log file in another user's folder", async () => {
    const root = hostileTree('<logdir>data</logdir>', { 'target/file': '' });
    fs.linkSync(`${root}/target/file`, `${root}/data/warnings.log`);
    expect((await ozoned(['-c', 'o.conf'], root)).output).toContain(`${root}/data/warnings.log is a hard link`);
    expect(fs.readFileSync(`${root}/target/file`, 'utf8')).toBe('');
  });

  test('reports a loop of its own links', async () => {
    const root = hostileTree('<logdir>log</logdir>', { log: { link: 'log' } });
    expect((await ozoned(['-c', 'o.conf'], root)).output).toContain('too many symbolic links');
  });

  test.runIf(process.platform === 'linux')('writes to a log that is a link to /dev/stdout', async () => {
    const root = hostileTree('<logdir>log</logdir><extension name="eliom"/>', {
      'log/warnings.log': { link: '/dev/stdout' },
    });
    const output = fs.openSync(`${root}/output`, 'a');
    launch(['-s', '-c', 'o.conf'], root, { stdio: ['ignore', output, 'ignore'] });
    fs.closeSync(output);
    await eventually(() => expect(fs.readFileSync(`${root}/output`, 'utf8')).toContain('skipping eliom'));
  });

  test('keeps the old logs when a link is planted before a reopening or a reload', async () => {
    const server = await running({ server: '<logdir>data/tmp</logdir>', files: { 'target/': '' } });
    const { root } = server;
    fs.renameSync(`${root}/data/tmp`, `${root}/data/old`);
    server.write({ 'data/tmp': planted('../target') });
    server.child.kill('SIGUSR1');
    await eventually(() => expect(server.output).toContain(refusal(root, 'data/tmp')));
    expect(await server.command('reload')).toMatchObject({ code: 1 });
    await server.get('/a.txt');
    await eventually(() => expect(fs.readFileSync(`${root}/data/old/access.log`, 'utf8')).toContain('/a.txt'));
    expect(fs.readdirSync(`${root}/target`)).toEqual([]);
  });

  test("leaves a stale socket behind another user's link alone", async () => {
    const root = hostileTree('<port>unix:data/tmp/web</port>', { 'data/tmp': planted('../target') });
    const listener = net.createServer().listen(`${root}/first`);
    await once(listener, 'listening');
    fs.renameSync(`${root}/first`, `${root}/target/web`);
    await once(listener.close(), 'close');
    expect((await ozoned(['-c', 'o.conf'], root)).code).toBe(1);
    expect(fs.readdirSync(`${root}/target`)).toEqual(['web']);
  });

  test.runIf(process.platform === 'linux')(
    'removes its own socket and pid file after their folder was swapped',
    async () => {
      const root = hostileTree('<port>unix:data/tmp/web</port>', { 'data/tmp/': '' });
      const { child, exited } = await serve(['-c', 'o.conf', '-p', 'data/tmp/pid'], root);
      expect(fs.statSync(`${root}/data/tmp/web`).mode & 0o777).toBe(0o666);
      fs.renameSync(`${root}/data/tmp`, `${root}/data/old`);
      writeFiles(root, { 'data/tmp': planted('../target'), 'target/web': '', 'target/pid': `${child.pid}\n` });
      child.kill('SIGTERM');
      await exited;
      expect([fs.readdirSync(`${root}/target`).sort(), fs.readdirSync(`${root}/data/old`)]).toEqual([
        ['pid', 'web'],
        [],
      ]);
    },
  );

  test('gives away only a folder that it has created', async () => {
    const root = hostileTree('', {
      'o.conf': conf(`<user>nobody</user><datadir>target</datadir><uploaddir>data/a/b</uploaddir>`),
    });
    await serve(['-c', 'o.conf'], root);
    expect(['target', 'data/a', 'data/a/b'].map((name) => fs.statSync(`${root}/${name}`).uid > 0)).toEqual([
      false,
      false,
      true,
    ]);
  });
});
