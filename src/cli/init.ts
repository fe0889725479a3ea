import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ConfigError, reasonOf } from '../base/diagnostics/problem.js';
import { builtInSchema } from './schema.js';

const STARTER = new URL('../../../etc/starter/', import.meta.url);

/** VS Code takes `.conf` for a properties file. */
const VSCODE_SETTINGS = `${JSON.stringify({ 'files.associations': { 'ozoned.conf': 'xml' } }, null, 2)}\n`;

/** Writes the starter files, and never over one that exists. */
export async function init(dir: string): Promise<void> {
  const conf = join(dir, 'ozoned.conf');
  if (existsSync(conf)) {
    throw new ConfigError({ message: `${conf} already exists`, hint: 'Move it away, or name another folder.' });
  }
  const files = {
    'www/index.html': readFileSync(new URL('www/index.html', STARTER)),
    'ozoned.conf': readFileSync(new URL('ozoned.conf', STARTER)),
    'ozoned.xsd': await builtInSchema(),
    '.vscode/settings.json': VSCODE_SETTINGS,
  };
  for (const [name, content] of Object.entries(files)) {
    const path = join(dir, name);
    if (existsSync(path)) {
      console.log(`Kept ${path}`);
      continue;
    }
    try {
      mkdirSync(dirname(path), { recursive: true });
      writeFileSync(path, content, { flag: 'wx' });
    } catch (error) {
      throw new ConfigError({ message: `cannot write ${path}: ${reasonOf(error)}` });
    }
    console.log(`Wrote ${path}`);
  }
  console.log(`Start it ${dir === '.' ? '' : `from ${dir} `}with: ozoned`);
}
