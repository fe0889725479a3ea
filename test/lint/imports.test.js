import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { PROJECT } from '../support/command.js';
import { tempTree } from '../support/files.js';

const BIOME = `${PROJECT}node_modules/@biomejs/biome/bin/biome`;
const RESTRICTED = 'lint/style/noRestrictedImports';

/** The rules that each file breaks, under the project's own configuration. */
function lint(files) {
  const root = tempTree({ ...files, 'biome.json': fs.readFileSync(`${PROJECT}biome.json`) });
  const args = [BIOME, 'lint', '--vcs-enabled=false', '--reporter=github', '--max-diagnostics=none', '.'];
  const { stdout } = spawnSync(process.execPath, args, { cwd: root, encoding: 'utf8' });
  const errors = Array.from(stdout.matchAll(/^::error title=([^,]+),file=([^,]+),/gm));
  return (name) => errors.filter(([, , file]) => file === name || file === `${root}/${name}`).map(([, rule]) => rule);
}

/** Each case is a folder, a statement, and the rule that refuses it, if one does. */
function expectVerdicts(cases) {
  const nameOf = (index) => `${cases[index][0]}/case-${index}.ts`;
  const brokenBy = lint(Object.fromEntries(cases.map(([, statement], index) => [nameOf(index), statement])));
  expect(cases.map(([folder, statement], index) => [folder, statement, ...brokenBy(nameOf(index))])).toEqual(cases);
}

const from = (source, names = '{ a }') => `import ${names} from '${source}';`;

test('each folder of the core imports only from those below it', () => {
  const base = ['diagnostics', 'response', 'timing', 'url'];
  const middle = [...base, 'logging', 'pages', 'patterns', 'chain'];
  const parts = [...middle, 'config', 'files', 'loader', 'http'];
  const allowed = {
    ...Object.fromEntries(base.map((folder) => [folder, []])),
    logging: base,
    pages: base,
    patterns: base,
    chain: [...base, 'pages', 'patterns'],
    config: middle,
    files: middle,
    loader: middle,
    http: [...middle, 'config'],
    server: parts,
    worker: [...parts, 'server'],
    supervisor: [...base, 'logging', 'config'],
    cli: [...parts, 'server', 'worker', 'supervisor'],
  };
  const folders = Object.keys(allowed);
  expect(fs.readdirSync(`${PROJECT}src`).sort()).toEqual([...folders, 'index.ts', 'toolkit.ts'].sort());
  expectVerdicts(
    folders.flatMap((own) => [
      [`src/${own}`, from('./a.js')],
      ...folders
        .filter((other) => other !== own)
        .map((other) => [
          `src/${own}`,
          from(`../${other}/a.js`),
          ...(allowed[own].includes(other) ? [] : [RESTRICTED]),
        ]),
      ...['../../extensions/cors/index.js', '../index.js', 'ozoned'].map((up) => [`src/${own}`, from(up), RESTRICTED]),
    ]),
  );
});

test('the direction holds however the import is written, and for a new folder', () => {
  expectVerdicts([
    ['src/chain', from('../http/front.js', 'type { A }'), RESTRICTED],
    ['src/chain', from('./../http/front.js'), RESTRICTED],
    ['src/chain', from('../url/../http/front.js'), RESTRICTED],
    ['src/chain', "export * from '../http/front.js';", RESTRICTED],
    ['src/chain', "await import('../http/front.js');", RESTRICTED],
    ['src', from('../extensions/cors/index.js'), RESTRICTED],
    ['src/new', from('../chain/run.js'), RESTRICTED],
    ['src/chain', from('../logging/logger.js', 'type { Logger }')],
    ['src/supervisor', from('../worker/link.js')],
    ['src/supervisor', from('../worker/main.js'), RESTRICTED],
  ]);
});

test('the chain, and what it is built on, has no sockets, files or processes', () => {
  const modules = ['node:fs', 'node:fs/promises', 'node:net', 'node:tls', 'node:child_process', 'undici'];
  expectVerdicts([
    ...['chain', 'patterns', 'url'].flatMap((own) => modules.map((name) => [`src/${own}`, from(name), RESTRICTED])),
    ['src/chain', from('node:net', 'net'), RESTRICTED],
    ['src/chain', from('fs'), 'lint/style/useNodejsImportProtocol'],
    ['src/chain', from('node:stream')],
    ['src/patterns', from('node:net', '{ BlockList, isIP }')],
    ['src/files', from('node:fs')],
  ]);
});

test("only src/http uses Node's HTTP, bar the names of statuses and the rules for headers", () => {
  const others = fs.readdirSync(`${PROJECT}src`).filter((name) => !['http', 'index.ts', 'toolkit.ts'].includes(name));
  expectVerdicts([
    ...[...others.map((name) => `src/${name}`), 'extensions/a', 'extensions/a/b'].flatMap((folder) => [
      [folder, from('node:http', '{ createServer }'), RESTRICTED],
      [folder, from('node:http', 'http'), RESTRICTED],
      [folder, from('node:http', '* as http'), RESTRICTED],
      [folder, from('node:http', 'type { ServerResponse }'), RESTRICTED],
      [folder, from('node:https', '{ request }'), RESTRICTED],
      [folder, from('node:http2', '{ connect }'), RESTRICTED],
      [folder, from('node:http', '{ STATUS_CODES, validateHeaderName }')],
    ]),
    ['src/http', from('node:http', 'http')],
    ['src/http', from('node:http2', 'http2')],
  ]);
});

test.each(['extensions', 'examples'])('%s import only the public API, packages and their own folder', (top) => {
  expectVerdicts([
    ...['ozoned', 'lru-cache', '@hapi/topo', 'node:fs', './b.js', './b/c.js'].map((name) => [`${top}/a`, from(name)]),
    [`${top}/a/b`, from('../c.js')],
    ...['../other/index.js', './../other/index.js', '../../src/index.js', 'ozoned/dist/src/a.js', '/srv/a.js'].map(
      (name) => [`${top}/a`, from(name), RESTRICTED],
    ),
    [`${top}/a/b`, from('../../other/index.js'), RESTRICTED],
    [`${top}/a/b`, from('../../../src/chain/run.js'), RESTRICTED],
  ]);
});

test('files may form a cycle through types, but not through values', () => {
  const brokenBy = lint({
    'src/chain/a.ts': `${from('./b.js', '{ b }')} export const a = () => b;`,
    'src/chain/b.ts': `${from('./a.js')} export const b = () => a;`,
    'src/chain/c.ts': `${from('./d.js', '{ d }')} export type C = string; export const c = d;`,
    'src/chain/d.ts': `${from('./c.js', 'type { C }')} export const d: C = '';`,
  });
  expect([brokenBy('src/chain/a.ts'), brokenBy('src/chain/c.ts')]).toEqual([['lint/suspicious/noImportCycles'], []]);
});
