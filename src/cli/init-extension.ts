import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ConfigError, reasonOf } from '../base/diagnostics/problem.js';
import { requirePackage } from '../base/require.js';
import { builtInNames, builtInTags } from '../config/loader/built-ins.js';
import { packInstalled } from './own-archive.js';

interface Manifest {
  readonly version: string;
  readonly files: readonly string[];
  readonly engines: unknown;
  readonly dependencies: Readonly<Record<string, string>>;
  readonly devDependencies: Readonly<Record<string, string>>;
}

const ROOT = fileURLToPath(new URL('../../../', import.meta.url));
const TEMPLATES = [
  'README.md',
  'ozoned.conf',
  'tsconfig.json',
  'src/index.ts',
  'src/greeting.ts',
  'test/index.test.js',
];
/** What the templates in `etc/extension/` call the extension and its tag. */
const PLACEHOLDER = 'my-extension';
/** Tags that the server reads itself inside a `<host>`. */
const RESERVED = ['site', 'host', 'ssl', 'accesslog', 'maxrequestbodysize'];

/** Writes a TypeScript package for a new extension, in a new folder `given` inside `dir`. */
export async function initExtension(given: string, dir: string): Promise<void> {
  const name = given.replace(/^ozoned-/, '');
  await checkName(name);
  const folder = join(dir, given);
  const own = requirePackage<Manifest>(join(ROOT, 'package.json'));
  // ozoned is on no registry, so the project gets its own copy. A link would make npm run ozoned's `prepare` script.
  const archive = `vendor/ozoned-${own.version}.tgz`;
  const template = (file: string): string =>
    readFileSync(join(ROOT, 'etc/extension', file), 'utf8').replaceAll(PLACEHOLDER, name);
  writeProject(folder, {
    'package.json': `${JSON.stringify(manifestFor(name, archive, own), undefined, 2)}\n`,
    ...Object.fromEntries(TEMPLATES.map((file) => [file, template(file)])),
    '.gitignore': 'node_modules/\n/*.tgz\n',
    [archive]: packInstalled(ROOT, own.files),
  });
  console.log(`
Next:
  cd ${/^[\w./-]+$/.test(folder) ? folder : `'${folder.replaceAll("'", "'\\''")}'`}
  npm install
  npm test
  npm run typecheck
  npm start      # serves http://127.0.0.1:8080/hello, and reloads when you edit
  npm pack       # makes an archive for <extension package="ozoned-${name}"/>`);
}

async function checkName(name: string): Promise<void> {
  if (!/^[a-z][a-z\d]*(-[a-z\d]+)*$/.test(name) || name.length > 64) {
    const hint = 'Use up to 64 lower-case letters, digits and hyphens, starting with a letter, such as "request-id".';
    throw new ConfigError({ message: `"${name}" cannot be the name of an extension and its tag`, hint });
  }
  if (RESERVED.includes(name) || builtInNames().includes(name) || (await builtInTags()).has(name)) {
    throw new ConfigError({
      message: `ozoned already has a tag or an extension named "${name}"`,
      hint: 'Choose another.',
    });
  }
}

/** It has no `peerDependencies`: npm would look for ozoned on the registry, and the running server supplies it anyway. */
function manifestFor(name: string, archive: string, own: Manifest): object {
  return {
    name: `ozoned-${name}`,
    version: '0.1.0',
    description: `The <${name}> tag for ozoned`,
    keywords: ['ozoned'],
    type: 'module',
    exports: './src/index.ts',
    files: ['src'],
    engines: own.engines,
    scripts: { start: 'ozoned -c ozoned.conf --watch', test: 'node --test', typecheck: 'tsc' },
    devDependencies: {
      '@types/node': own.dependencies['@types/node'],
      ozoned: `file:${archive}`,
      typescript: own.devDependencies.typescript,
    },
  };
}

function writeProject(folder: string, files: Readonly<Record<string, string | Buffer>>): void {
  try {
    if (existsSync(folder) && readdirSync(folder).length > 0) {
      throw new ConfigError({ message: `${folder} already exists`, hint: 'Move it away, or choose another name.' });
    }
    for (const [file, content] of Object.entries(files)) {
      const path = join(folder, file);
      mkdirSync(dirname(path), { recursive: true });
      writeFileSync(path, content, { flag: 'wx' });
      console.log(`Wrote ${path}`);
    }
  } catch (error) {
    throw error instanceof ConfigError
      ? error
      : new ConfigError({ message: `cannot write ${folder}: ${reasonOf(error)}` });
  }
}
