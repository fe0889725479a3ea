import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { expect, onTestFinished, test, vi } from 'vitest';
import { onDisk } from '../../dist/src/files/disk-queues.js';
import { eventually } from '../support/command.js';
import { site } from '../support/site.js';

const listing = () =>
  site({
    loads: ['staticmod', 'extendconfiguration'],
    host: '<listdirs value="true"/><static dir="@ROOT@"/>',
    files: { 'a.txt': 'public', 'd/b.txt': 'other', large: 'x'.repeat(300_000) },
  });

/** Puts `replacement` in the place of a function of `node:fs/promises`. It gets the real one first. */
function intercept(name, replacement) {
  const real = fs.promises[name];
  const spy = vi.spyOn(fs.promises, name).mockImplementation((...args) => replacement(real, ...args));
  syncBuiltinESMExports();
  onTestFinished(() => {
    spy.mockRestore();
    syncBuiltinESMExports();
  });
}

/** On a mount of its own, all folders share one queue. */
const isOnMount = (path) =>
  fs.existsSync('/proc/self/mounts') &&
  fs
    .readFileSync('/proc/self/mounts', 'utf8')
    .split('\n')
    .some((line) => `${path}/`.startsWith(`${line.split(' ')[1]}/`));

const failure = (code) => () => Promise.reject(Object.assign(new Error(code), { code }));

test.each([
  ['open', '/a.txt', 'ENOENT', 404],
  ['open', '/a.txt', 'EACCES', 403],
  ['open', '/a.txt', 'EPERM', 403],
  ['open', '/a.txt', 'EMFILE', 503],
  ['open', '/a.txt', 'ENFILE', 503],
  ['open', '/a.txt', 'EIO', 500],
  ['open', '/large', 'EACCES', 403],
  ['open', '/large', 'EMFILE', 503],
  ['opendir', '/d/', 'ENOENT', 404],
  ['opendir', '/d/', 'EACCES', 403],
  ['opendir', '/d/', 'EMFILE', 503],
])('if %s fails for %s with %s, the status is %d', async (name, url, code, status) => {
  const { get } = await listing();
  intercept(name, failure(code));
  expect((await get(url)).status).toBe(status);
});

test('a folder whose disk hangs gets two of the four threads, and other sites are served meanwhile', async () => {
  const { get, root } = await site({
    loads: ['staticmod'],
    host: '<site path="hung"><static dir="@ROOT@/hung"/></site><static dir="@ROOT@/well"/>',
    files: { 'hung/a': 'late', 'well/a': 'prompt' },
  });
  const held = [];
  let hangs = true;
  intercept('lstat', (lstat, path) =>
    path.startsWith(`${root}/hung/`) && hangs
      ? new Promise((go) => held.push(go)).then(() => lstat(path))
      : lstat(path),
  );
  const waiting = ['a', 'b', 'c', 'd', 'e'].map((name) => get(`/hung/${name}`));
  await eventually(() => expect(held).toHaveLength(2));
  if (!isOnMount(root)) expect((await get('/a')).body).toBe('prompt');
  expect(held).toHaveLength(2);
  hangs = false;
  for (const go of held) go();
  expect((await Promise.all(waiting)).map(({ status }) => status)).toEqual([200, 404, 404, 404, 404]);
});

test('a file that is not the one that was checked is refused', async () => {
  const { get, root } = await listing();
  intercept('open', (open, _, flags) => open(`${root}/d/b.txt`, flags));
  expect((await get('/a.txt')).status).toBe(403);
});

test('a file that grows while it is read is read again', async () => {
  const { get, root } = await listing();
  intercept('open', async (open, ...args) => {
    const handle = await open(...args);
    const read = handle.read.bind(handle);
    vi.spyOn(handle, 'read').mockImplementationOnce((...given) => {
      fs.appendFileSync(`${root}/a.txt`, ' and more');
      return read(...given);
    });
    return handle;
  });
  expect((await get('/a.txt')).body).toBe('public and more');
});

test('a lookup overtakes the reads of downloads that wait for the same disk', async () => {
  const place = { path: '/nowhere/file', base: '/nowhere' };
  const started = [];
  const task = (name) => async () => void started.push(name);
  const reads = Array.from({ length: 100 }, () => onDisk(place, task('read'), 'continue'));
  await Promise.all([...reads, onDisk(place, task('lookup'))]);
  expect(started).toHaveLength(101);
  expect(started.indexOf('lookup')).toBeLessThan(5);
});
