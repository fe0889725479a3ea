/**
 * `npm run build`: compiles src/ and extensions/ into dist/, and then bundles the result for a fast start.
 * With `--no-bundle`, each module stays in its own file, as a coverage report needs.
 */
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import { bundle } from './bundle.js';

function node(...args) {
  const { status } = spawnSync(process.execPath, args, { stdio: ['ignore', 'inherit', 'inherit'] });
  if (status !== 0) process.exit(status ?? 1);
}

process.chdir(fileURLToPath(new URL('../../', import.meta.url)));
fs.rmSync('dist', { recursive: true, force: true });
node('node_modules/typescript/bin/tsc');
if (!process.argv.includes('--no-bundle')) {
  await bundle();
  node('scripts/build/code-cache.js');
}
fs.chmodSync('dist/src/cli/main.js', 0o755);
