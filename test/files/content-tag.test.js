import { expect, test } from 'vitest';
import { contentTag, rememberingTags } from '../../dist/src/files/content-tag.js';

const [OLD, NEW] = [Buffer.from('old'), Buffer.from('new')];
const stats = { size: 3, dev: 1, ino: 7, mtimeMs: 1000.25, ctimeMs: 2000.25 };

test('the same version of a file is not hashed again', () => {
  const tagOf = rememberingTags();
  expect([tagOf(OLD, stats), tagOf(NEW, stats)]).toEqual([contentTag(OLD), contentTag(OLD)]);
});

test.each([{ size: 4 }, { dev: 2 }, { ino: 7 + 2 ** 32 }, { mtimeMs: 1000.5 }, { ctimeMs: 2000.5 }])(
  'a version that differs in %o gets the tag of its own content',
  (change) => {
    const tagOf = rememberingTags();
    tagOf(OLD, stats);
    expect(tagOf(NEW, { ...stats, ...change })).toBe(contentTag(NEW));
  },
);
