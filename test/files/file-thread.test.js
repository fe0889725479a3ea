import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { Worker } from 'node:worker_threads';
import { expect, onTestFinished, test, vi } from 'vitest';
import { eventually } from '../support/command.js';
import { freshness, writeFiles } from '../support/files.js';
import { site } from '../support/site.js';

const EXPECTED = {
  '/a.txt': 'A',
  '/d/e/b%20c.txt': 'B',
  '/d/': 'index',
  '/d': 301,
  '/large.bin': 'x'.repeat(300_000),
  '/none': 404,
  '/a.txt/below': 404,
  '/a.txt/': 404,
  '/link.txt': 403,
  '/linked/index.html': 403,
  [`/${'n'.repeat(300)}`]: 404,
};

/** A site that has been asked for enough at once to have its files examined by the thread. */
async function busySite() {
  const made = await site({
    loads: ['staticmod', 'extendconfiguration'],
    host: '<followsymlinks value="never"/><listdirs value="true"/><hidefile><file file="hidden"/></hidefile><static dir="@ROOT@"/>',
    files: {
      'a.txt': 'A',
      'd/e/b c.txt': 'B',
      'd/index.html': 'index',
      'large.bin': EXPECTED['/large.bin'],
      'link.txt': { link: 'a.txt' },
      linked: { link: 'd' },
    },
  });
  async function askAll() {
    await freshness();
    const ask = async (url) => {
      const { status, body } = await made.get(url);
      return [url, status === 200 ? body : status];
    };
    return Object.fromEntries(await Promise.all(Object.keys(EXPECTED).map(ask)));
  }
  const posted = vi.spyOn(Worker.prototype, 'postMessage');
  onTestFinished(() => posted.mockRestore());
  const results = [];
  await eventually(async () => {
    results.push(await askAll());
    expect(posted.mock.calls.flat().join()).toContain(made.root);
  });
  return { ...made, askAll, posted, results };
}

test('the thread finds what the pool finds, and sees changes as promptly', async () => {
  const { root, askAll, results } = await busySite();
  for (const result of results) expect(result).toEqual(EXPECTED);
  writeFiles(root, { 'a.txt': 'Z', none: 'here' });
  fs.renameSync(`${root}/d/e`, `${root}/moved`);
  fs.symlinkSync('../moved', `${root}/d/e`);
  expect(await askAll()).toEqual({ ...EXPECTED, '/a.txt': 'Z', '/none': 'here', '/d/e/b%20c.txt': 403 });
});

test('the thread finds the same at paths that it has never seen', async () => {
  const { root, get } = await busySite();
  const links = { 'n/link': { link: 'a' }, 'n/linked': { link: 'd' } };
  writeFiles(root, { 'n/a': 'A', 'n/d/index.html': 'index', 'n/large': EXPECTED['/large.bin'], ...links });
  const expected = { a: 200, 'a/': 404, 'a/b': 404, d: 301, 'd/': 200, large: 200, none: 404, 'none/a': 404 };
  Object.assign(expected, { link: 403, 'linked/': 403, 'linked/index.html': 403 });
  const ask = async (name) => [name, (await get(`/n/${name}`)).status];
  expect(Object.fromEntries(await Promise.all(Object.keys(expected).map(ask)))).toEqual(expected);
});

test("the thread reads a new file by itself, and gives it the pool's entity tag", async () => {
  const { root, get } = await busySite();
  const { etag } = (await get('/a.txt')).headers;
  const opened = vi.spyOn(fs.promises, 'open');
  syncBuiltinESMExports();
  onTestFinished(() => {
    opened.mockRestore();
    syncBuiltinESMExports();
  });
  let count = 0;
  // On a busy machine the thread may be late, and the pool then steps in.
  await eventually(async () => {
    opened.mockClear();
    const name = `new${count++}`;
    writeFiles(root, { [name]: 'A', [`${name}.empty`]: '' });
    const [same, empty] = await Promise.all([get(`/${name}`), get(`/${name}.empty`)]);
    expect([same.body, same.headers.etag, empty.status, empty.body]).toEqual(['A', etag, 200, '']);
    if (process.platform === 'linux') expect(opened).not.toHaveBeenCalled();
  });
});

test("each request gets its own file, even if a batch holds more than the thread's memory", async () => {
  const { root, get } = await busySite();
  const files = Object.fromEntries(Array.from({ length: 40 }, (_, n) => [`f${n}`, `${n} `.repeat(60_000 + n)]));
  writeFiles(root, files);
  const names = Object.keys(files);
  const responses = await Promise.all(names.map((name) => get(`/${name}`)));
  expect(names.filter((name, index) => responses[index].body !== files[name])).toEqual([]);
});

test('a listing is the same from the thread and from the pool', async () => {
  const { root, get, posted } = await busySite();
  writeFiles(root, { 'l/a b': 'abc', 'l/sub/x': '', 'l/hidden': '', 'l/link': { link: 'a b' } });
  const entry = (name, type, size) => {
    const modified = new Date(fs.statSync(`${root}/l/${name}`).mtimeMs).toJSON();
    return { name, type, size, modified };
  };
  const expected = [entry('sub', 'directory', 0), entry('a b', 'file', 3)];
  const list = async () => JSON.parse((await get('/l/', { headers: { accept: 'application/json' } })).body);
  await eventually(async () => {
    expect(await list()).toEqual(expected);
    expect(posted.mock.calls.flat().join()).toContain('/a b\0');
  });
  const held = [];
  posted.mockImplementation(function (batch) {
    held.push([this, batch]);
  });
  expect(await list()).toEqual(expected);
  posted.mockRestore();
  for (const [thread, batch] of held) thread.postMessage(batch);
});

test('requests are answered while the thread hangs', async () => {
  const { askAll, posted } = await busySite();
  posted.mockClear().mockImplementation(() => {});
  await eventually(async () => {
    expect(await askAll()).toEqual(EXPECTED);
    expect(posted).toHaveBeenCalled();
  });
  posted.mockClear();
  expect(await askAll()).toEqual(EXPECTED);
  expect(posted).not.toHaveBeenCalled();
});
