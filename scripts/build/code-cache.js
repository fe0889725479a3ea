/** Checks a typical configuration, and saves the code that V8 compiled on the way. */
import fs from 'node:fs';
import { CACHE, load, script } from '../../dist/bundle/loader.js';

process.on('exit', () => fs.writeFileSync(CACHE, script.createCachedData()));
console.log = () => {};
process.argv.splice(2, Infinity, 'check', '-c', 'scripts/build/typical.conf');
for (const name of ['src/cli/run.js', 'src/toolkit.js', 'src/cli/main.js']) load(name);
