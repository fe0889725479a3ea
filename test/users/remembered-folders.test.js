import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { freshness, writeFiles } from '../support/files.js';
import { site } from '../support/site.js';

test.each(['.htaccess', 'club/.htaccess', 'club/.ocsigen'])(
  'a folder that is known to hold no rules is closed as soon as %s appears, and an edit shows as soon',
  async (name) => {
    // Every time of change lies far in the past, so that folders and files are taken to have settled.
    const { now } = Date;
    const clock = vi.spyOn(Date, 'now').mockImplementation(() => now() + 60_000);
    onTestFinished(() => clock.mockRestore());
    const page = 'ann/public_html/club/a.txt';
    const { get, root } = await site({
      loads: ['userconf'],
      host: '<userdirs homes="@ROOT@"/>',
      files: { [page]: 'old' },
    });
    const ask = () => get('/~ann/club/a.txt');
    for (const pause of [250, 20, 20]) {
      expect((await ask()).body).toBe('old');
      await sleep(pause);
    }
    fs.writeFileSync(`${root}/${page}`, 'newer');
    await freshness();
    expect((await ask()).body).toBe('newer');
    writeFiles(root, { [`ann/public_html/${name}`]: 'Deny from all' });
    await freshness();
    expect((await ask()).status).toBe(403);
  },
);
