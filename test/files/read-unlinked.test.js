import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { contentTag } from '../../dist/src/files/content-tag.js';
import { readUnlinked } from '../../dist/src/files/read-unlinked.js';
import { SMALL_FILE_BYTES } from '../../dist/src/files/stat-path.js';
import { tempTree } from '../support/files.js';

describe.runIf(process.platform === 'linux')("the file thread's read", () => {
  const files = { 'www/d/a': 'text', 'www/empty': '', 'secret/a': 'secret', current: { link: 'www' } };
  const room = Buffer.alloc(2 * SMALL_FILE_BYTES);
  function read(root, name, base = 'www') {
    const path = `${root}/${base}/${name}`;
    const facts = readUnlinked({ path, base: `${root}/${base}` }, room, () => 'remembered');
    return facts && [room.toString('utf8', 0, Number.parseInt(facts[0], 10)), (facts[1] ?? path).slice(root.length)];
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
    const tag = () => readUnlinked(place, room, () => 'remembered')[3];
    const { ctimeMs } = fs.statSync(place.path);
    const clock = vi.spyOn(Date, 'now').mockReturnValue(ctimeMs + 5);
    onTestFinished(() => clock.mockRestore());
    expect(tag()).toBe(contentTag(Buffer.from('text')));
    clock.mockReturnValue(ctimeMs + 5000);
    expect(tag()).toBe('remembered');
  });

  test('gives nothing if the file changes while it is read', () => {
    const root = tempTree(files);
    const { readSync } = fs;
    const reading = vi.spyOn(fs, 'readSync').mockImplementation((...call) => {
      fs.appendFileSync(`${root}/www/d/a`, ' and more');
      return readSync(...call);
    });
    syncBuiltinESMExports();
    onTestFinished(() => {
      reading.mockRestore();
      syncBuiltinESMExports();
    });
    expect(read(root, 'd/a')).toBeUndefined();
    expect(reading).toHaveBeenCalled();
  });

  test.each(['d', 'd/', 'd/a/', 'none', 'large'])('gives nothing for %s, which is no small file', (name) => {
    expect(read(tempTree({ ...files, 'www/large': 'x'.repeat(SMALL_FILE_BYTES + 1) }), name)).toBeUndefined();
  });
});
