import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { expect, onTestFinished, test, vi } from 'vitest';
import { site } from '../support/site.js';

const listing = () =>
  site({
    loads: ['staticmod', 'extendconfiguration'],
    host: '<listdirs value="true"/><static dir="@ROOT@"/>',
    files: { 'a.txt': 'public', 'd/b.txt': 'other' },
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

const failure = (code) => () => Promise.reject(Object.assign(new Error(code), { code }));

test.each([
  ['open', '/a.txt', 'ENOENT', 404],
  ['open', '/a.txt', 'EACCES', 403],
  ['open', '/a.txt', 'EPERM', 403],
  ['open', '/a.txt', 'EMFILE', 503],
  ['open', '/a.txt', 'ENFILE', 503],
  ['open', '/a.txt', 'EIO', 500],
  ['opendir', '/d/', 'ENOENT', 404],
  ['opendir', '/d/', 'EACCES', 403],
  ['opendir', '/d/', 'EMFILE', 503],
])('if %s fails for %s with %s, the status is %d', async (name, url, code, status) => {
  const { get } = await listing();
  intercept(name, failure(code));
  expect((await get(url)).status).toBe(status);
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
