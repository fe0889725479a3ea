import fs from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';
import { eventually } from '../support/command.js';
import { conf, running, text } from './running.js';

const watching = async (options) => {
  const server = await running({ ...options, flags: ['--watch'] });
  const { root, write } = server;
  return Object.assign(server, {
    becomes: (body) => eventually(async () => expect(await server.get()).toBe(body)),
    /** Each file changes in one step, so it causes one reload however long this process is held up. */
    write(changes) {
      for (const [name, content] of Object.entries(changes)) {
        write({ staged: content });
        fs.mkdirSync(path.dirname(`${root}/${name}`), { recursive: true });
        fs.renameSync(`${root}/staged`, `${root}/${name}`);
      }
    },
  });
};

test('saving in place, by rename, and by truncate-then-write each go live', async () => {
  const server = await watching();
  const file = `${server.root}/lib/text.mjs`;
  fs.writeFileSync(file, text('in place'));
  await server.becomes('in place');
  for (const round of ['renamed', 'renamed again']) {
    fs.writeFileSync(`${file}~`, text(round));
    fs.renameSync(`${file}~`, file);
    await server.becomes(round);
  }
  fs.truncateSync(file);
  await eventually(() => expect(server.output).toContain('reload failed'));
  fs.appendFileSync(file, text('refilled'));
  await server.becomes('refilled');
});

test('a link swapped as in a ConfigMap goes live, time after time', async () => {
  const files = {
    'lib/..1/text.mjs': text('one'),
    'lib/..data': { link: '..1' },
    'lib/text.mjs': { link: '..data/text.mjs' },
  };
  const server = await watching({ files });
  for (const version of [2, 3]) {
    server.write({ [`lib/..${version}/text.mjs`]: text(version), 'lib/..next': { link: `..${version}` } });
    fs.renameSync(`${server.root}/lib/..next`, `${server.root}/lib/..data`);
    await server.becomes(String(version));
  }
});

test.each([
  ['mjs', "export { text } from '../far/new.mjs';", text('new')],
  ['ts', "export { text } from '../far/new.ts';", "export const text: string = 'new';"],
  ['cjs', "import c from '../far/new.cjs'; export const text = c;", "module.exports = 'new';"],
])('a new .%s import is watched while it is missing and while it is broken', async (extension, importer, good) => {
  const server = await watching();
  server.write({ 'lib/text.mjs': importer });
  await eventually(() => expect(server.output.match(/reload failed/g)).toHaveLength(1));
  server.write({ [`far/new.${extension}`]: '(' });
  await eventually(() => expect(server.output.match(/reload failed/g)).toHaveLength(2));
  expect(await server.get()).toBe('one');
  server.write({ [`far/new.${extension}`]: good });
  await server.becomes('new');
});

test('a file that CommonJS requires is watched, also before it exists', async () => {
  const files = {
    'lib/text.mjs': "import c from './c.cjs'; export const text = c;",
    'lib/c.cjs': "module.exports = require('./d.json');",
    'lib/d.json': '"one"',
  };
  const server = await watching({ files });
  server.write({ 'lib/d.json': '"two"' });
  await server.becomes('two');
  server.write({ 'lib/c.cjs': "module.exports = require('./e');" });
  await eventually(() => expect(server.output).toContain('reload failed'));
  server.write({ 'lib/e.js': "module.exports = 'three';" });
  await server.becomes('three');
});

test('an <extconf> folder is watched from before it exists, and the configuration after a fault', async () => {
  const server = await watching({ server: '<extconf dir="conf.d"/>', files: { 'other/index.html': 'other' } });
  server.write({ 'conf.d/a.conf': '<ocsigen><server><host><static dir="other"/></host></server></ocsigen>' });
  await server.becomes('other');
  server.write({ 'o.conf': '<ocsigen>' });
  await eventually(() => expect(server.output).toContain('reload failed'));
  server.write({ 'o.conf': conf() });
  await server.becomes('one');
});

test('files that are served or unrelated cause no reload', async () => {
  const server = await watching();
  server.write({ 'www/a.txt': 'b', 'lib/unrelated.mjs': '' });
  await new Promise((done) => setTimeout(done, 700));
  server.write({ 'lib/text.mjs': text('two') });
  await server.becomes('two');
  expect((await server.command('status')).output).toContain('generation 2, serving');
});
