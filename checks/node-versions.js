// Loads every kind of extension on the versions of Node whose module loaders differ. Needs the npm registry.
import assert from 'node:assert/strict';
import { check, finish, freePort, MAIN, root, run, startServer, until, write } from '../bench/harness.js';
import { withNode } from './support/node-versions.js';

/** The oldest, the last that cannot `require` an ES module, one more that uses `module.register`, and the newest. */
const VERSIONS = process.argv.length > 2 ? process.argv.slice(2) : ['20.19.0', '22.11.0', '24', 'latest'];

const extension = (name) =>
  `{ name: '${name}', hooks: { onRequest: ({ subPath }) => (subPath === '${name}' ? found({ body: word }) : next()) } }`;
const esm = (name, from) =>
  `import { found, next } from 'ozoned'; import word from '${from}'; export default ${extension(name)};`;
const cjs = (name, from) => `const { found, next } = require('ozoned'); require('ozoned/toolkit');
  const word = require('${from}'); module.exports = ${extension(name)};`;

const MODULES = {
  'a.mjs': esm('esm', './word.mjs'),
  'b.cjs': cjs('cjs', './word.cjs'),
  'c.js': cjs('js', './word.json'),
  'd.ts': esm('ts', './typed.js'),
};
const PACKAGES = {
  'node_modules/typed/package.json': '{ "type": "module", "exports": "./index.ts" }',
  'node_modules/typed/index.ts': esm('typed', './word.js'),
  'node_modules/typed/word.ts': "export default 'packed' as string;",
  'node_modules/common/package.json': '{}',
  'node_modules/common/index.js': cjs('common', './word'),
  'node_modules/common/word.js': "module.exports = 'packed';",
};
const words = (word) => ({
  'word.mjs': `export default '${word}';`,
  'word.cjs': `module.exports = '${word}';`,
  'word.json': `"${word}"`,
  'typed.ts': `export default '${word}' as string;`,
});
const LOADS = `${Object.keys(MODULES)
  .map((name) => `<extension module="${name}"/>`)
  .join('')}<extension package="typed"/><extension package="common"/>`;

for (const version of VERSIONS) {
  await check(`on Node ${version}, ES modules, CommonJS and TypeScript load, stay pinned and reload`, async () => {
    const options = { env: await withNode(version), cwd: root };
    const ozoned = (command) => run('node', [MAIN, command, '-c', 'o.conf'], options);
    const port = await freePort();
    const settings = `<port>127.0.0.1:${port}</port><accesslog format="off"/>`;
    write({ ...MODULES, ...PACKAGES, ...words('one') });
    write({ 'o.conf': `<ocsigen><server>${settings}${LOADS}<host/></server></ocsigen>` });
    const server = await startServer(['node', MAIN, '-c', 'o.conf'], port, options);
    const get = async (name) => (await fetch(`${server.url}/${name}`, { headers: { connection: 'close' } })).text();
    const expectAll = async (word) => {
      const bodies = await Promise.all(['esm', 'cjs', 'js', 'ts', 'typed', 'common'].map(get));
      assert.deepEqual(bodies, [word, word, word, word, 'packed', 'packed']);
    };
    try {
      await expectAll('one');
      write(words('two'));
      process.kill(Number(/worker (\d+)/.exec(await ozoned('status'))[1]), 'SIGKILL');
      await until('the worker to be replaced', () => server.output.includes('starting another'));
      await expectAll('one');
      await ozoned('reload');
      await expectAll('two');
      assert.doesNotMatch(server.output, /Warning/);
    } finally {
      await server.stop();
    }
    return (await run('node', ['--version'], options)).trim();
  });
}

finish();
