import fs from 'node:fs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { contentTag } from '../../dist/src/files/content-tag.js';
import { readUnlinked } from '../../dist/src/files/read-unlinked.js';
import { versionOf } from '../../dist/src/files/stat-path.js';
import { tempTree } from '../support/files.js';

describe.runIf(process.platform === 'linux')("the file thread's read", () => {
  const files = { 'www/d/a': 'text', 'www/empty': '', 'secret/a': 'secret', current: { link: 'www' } };
  /** Reads as if `lstat` had just seen, with no link on the way, the file that the path now leads to. */
  function read(root, name, base = 'www', version = versionOf(fs.statSync(`${root}/${base}/${name}`))) {
    const [path, bytes] = [`${root}/${base}/${name}`, Buffer.alloc(Number.parseInt(version, 10))];
    const facts = readUnlinked({ path, base: `${root}/${base}` }, version, bytes, () => 'remembered');
    return facts && [String(bytes), (facts[1] ?? path).slice(root.length)];
  }

  test('gives the content and the real path, also below a base that is a link', () => {
    const root = tempTree(files);
    expect(read(root, 'd/a')).toEqual(['text', '/www/d/a']);
    expect(read(root, 'd/a', 'current')).toEqual(['text', '/www/d/a']);
    expect(read(root, 'empty')).toEqual(['', '/www/empty']);
  });

  test.each([
    ['d', '../secret'],
    ['d/a', '../../secret/a'],
  ])('gives nothing if %s has been swapped for a link, and keeps no descriptor', (name, target) => {
    const root = tempTree(files);
    fs.rmSync(`${root}/www/${name}`, { recursive: true });
    fs.symlinkSync(target, `${root}/www/${name}`);
    const open = fs.readdirSync('/proc/self/fd').length;
    expect([read(root, 'd/a'), read(root, 'd/a', 'current')]).toEqual([undefined, undefined]);
    expect(fs.readdirSync('/proc/self/fd').length).toBe(open);
  });

  test('uses no remembered tag for a file that has just changed, since it may change again within the tick', () => {
    const root = tempTree(files);
    const place = { path: `${root}/www/d/a`, base: root };
    const tag = () => readUnlinked(place, versionOf(fs.statSync(place.path)), Buffer.alloc(4), () => 'remembered')[3];
    const { ctimeMs } = fs.statSync(place.path);
    const clock = vi.spyOn(Date, 'now').mockReturnValue(ctimeMs + 5);
    onTestFinished(() => clock.mockRestore());
    expect(tag()).toBe(contentTag(Buffer.from('text')));
    clock.mockReturnValue(ctimeMs + 5000);
    expect(tag()).toBe('remembered');
  });

  test('gives nothing if the file has changed since it was seen', () => {
    const root = tempTree(files);
    const seen = versionOf(fs.statSync(`${root}/www/d/a`));
    fs.appendFileSync(`${root}/www/d/a`, ' and more');
    expect(read(root, 'd/a', 'www', seen)).toBeUndefined();
  });
});
