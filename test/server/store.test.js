import fs from 'node:fs';
import { storeOf } from 'ozoned/toolkit';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { tempTree } from '../support/files.js';
import { site } from '../support/site.js';

async function open(dataDir) {
  let context;
  const create = (_, given) => {
    context = given;
    return { handle: () => ({ kind: 'next' }) };
  };
  await site({
    server: dataDir ? `<datadir>${dataDir}</datadir>` : '',
    extensions: [{ name: 'probe', tags: { probe: { create } } }],
    host: '<probe/>',
  });
  return storeOf(context);
}

describe.each(['a folder', 'memory'])('the local store in %s', (place) => {
  test('keeps a value until it expires or is deleted', async () => {
    const store = await open(place === 'memory' ? undefined : tempTree());
    await store.set('../a', 'two\nlines');
    await store.set('brief', '', { seconds: 60 });
    await store.delete('../a', 'another');
    expect([await store.get('../a'), await store.get('brief')]).toEqual(['two\nlines', '']);
    vi.setSystemTime(Date.now() + 61_000);
    onTestFinished(() => vi.useRealTimers());
    await store.delete('../a', 'two\nlines');
    expect([await store.get('../a'), await store.get('brief')]).toEqual([undefined, undefined]);
    expect(await store.set('brief', 'again', { ifAbsent: true })).toBe(true);
  });
});

test('of many that ask for a lock at once, one gets it', async () => {
  const folder = tempTree();
  const stores = [await open(folder), await open(folder)];
  const tries = Array.from({ length: 10 }, (_, n) => stores[n % 2].set('lock', `${n}`, { ifAbsent: true }));
  const taken = await Promise.all(tries);
  expect(taken.filter(Boolean)).toHaveLength(1);
  expect(await stores[0].get('lock')).toBe(`${taken.indexOf(true)}`);
});

test('format version 1 is read and written, for the owner alone', async () => {
  const file = 'store/ca978112ca1bbdcafac231b39a23dc4da786eff8147c4e72b9807785afee48bb';
  const folder = tempTree({ [file]: '-\nstored' });
  const store = await open(folder);
  expect(await store.get('a')).toBe('stored');
  await store.set('a', 'new');
  expect([fs.readFileSync(`${folder}/${file}`, 'utf8'), fs.statSync(`${folder}/${file}`).mode & 0o777]).toEqual([
    '-\nnew',
    0o600,
  ]);
});

test('its files are never served', async () => {
  const { get } = await site({
    loads: ['staticmod'],
    files: { 'data/store/a': '-\nsecret', 'data/b': 'b' },
    server: '<datadir>@ROOT@/data</datadir>',
    host: '<static dir="@ROOT@"/>',
  });
  expect([(await get('/data/store/a')).status, (await get('/data/b')).status]).toEqual([404, 200]);
});
