import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ConfigError, reasonOf } from '../diagnostics/problem.js';

const STARTER = new URL('../../../etc/starter/', import.meta.url);

/** Writes the starter files, and never over one that exists. */
export function init(dir: string): void {
  const conf = join(dir, 'ozoned.conf');
  if (existsSync(conf)) {
    throw new ConfigError({ message: `${conf} already exists`, hint: 'Move it away, or name another folder.' });
  }
  for (const name of ['www/index.html', 'ozoned.conf']) {
    const path = join(dir, name);
    if (existsSync(path)) {
      console.log(`Kept ${path}`);
      continue;
    }
    try {
      mkdirSync(dirname(path), { recursive: true });
      writeFileSync(path, readFileSync(new URL(name, STARTER)), { flag: 'wx' });
    } catch (error) {
      throw new ConfigError({ message: `cannot write ${path}: ${reasonOf(error)}` });
    }
    console.log(`Wrote ${path}`);
  }
  console.log(`Start it ${dir === '.' ? '' : `from ${dir} `}with: ozoned`);
}
