// Runs the public HTTP caching suite against <cache> around <revproxy>, and lists the required tests that do not pass.
// Usage: npm install --prefix DIR http-cache-tests && node bench/cache-suite.js DIR/node_modules/http-cache-tests
import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { freePort, root, run, startOzoned, startServer, write } from './harness.js';

assert(process.argv[2], 'name the folder of the package http-cache-tests');
const inSuite = (name) => path.resolve(process.argv[2], name);
const load = (name) => import(pathToFileURL(inSuite(name)));

// The suite's origin has no setting for its address, and would listen on all of them.
write({
  'loopback.cjs': `const { prototype } = require('node:net').Server;
    const { listen } = prototype;
    prototype.listen = function (port) { return listen.call(this, Number(port), '127.0.0.1'); };`,
});
const port = await freePort();
const settings = { npm_config_protocol: 'http', npm_config_port: port, npm_config_pidfile: path.join(root, 'pid') };
const origin = await startServer([process.execPath, '-r', './loopback.cjs', inSuite('server/server.mjs')], port, {
  env: { ...process.env, ...settings },
});
const cache = await startOzoned(
  `<workers>1</workers><host><cache ${process.env.CACHE_ATTRIBUTES ?? ''}><revproxy to="${origin.url}"/></cache></host>`,
  { loads: ['cachemod', 'revproxy'] },
);
const env = { ...process.env, npm_config_base: cache.url, npm_config_id: '', npm_package_config_id: '' };
const results = JSON.parse(await run(process.execPath, ['--no-warnings', inSuite('cli.mjs')], { env }));

const { default: groups } = await load('tests/index.mjs');
const tests = new Map(groups.flatMap((group) => group.tests).map((test) => [test.id, test]));

/** As on the suite's own pages, a test counts only if those that it depends on pass too. */
function failureOf(id) {
  const blocker = tests.get(id).depends_on?.find(failureOf);
  if (blocker) return `depends on ${blocker}`;
  return results[id] === true ? undefined : String(results[id]?.join(': '));
}

console.log(`http-cache-tests ${JSON.parse(fs.readFileSync(inSuite('package.json'))).version}`);
for (const wanted of ['required', 'optimal']) {
  const ids = [...tests.values()]
    .filter(({ kind = 'required', browser_only }) => kind === wanted && !browser_only)
    .map(({ id }) => id);
  const failed = ids.filter(failureOf);
  console.log(`${wanted}: ${ids.length - failed.length} of ${ids.length}`);
  for (const id of failed) console.log(`  ${id}: ${failureOf(id)}`);
}
process.exit(0);
