import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import { chromium } from 'playwright-core';

/**
 * Starts the chromium on PATH, which can then reach only 127.0.0.1. `localNames`, such as `*.a.test`, lead there too.
 * `quic` has the flags that allow QUIC.
 */
export function launchChromium(localNames = [], quic = ['--disable-quic']) {
  const executablePath = process.env.PATH.split(path.delimiter)
    .map((folder) => path.resolve(folder, 'chromium'))
    .find((file) => fs.existsSync(file));
  assert.ok(executablePath, 'there is no chromium on PATH');
  const rules = [...localNames.map((name) => `MAP ${name} 127.0.0.1`), 'MAP * ~NOTFOUND', 'EXCLUDE 127.0.0.1'];
  return chromium.launch({
    executablePath,
    args: [
      '--disable-gpu',
      ...quic,
      '--no-first-run',
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-sync',
      '--no-proxy-server',
      `--host-resolver-rules=${rules.join(', ')}`,
    ],
  });
}
