/**
 * `npm run coverage [-- VITEST-ARGUMENTS]`: runs the tests and reports what they reach in src/ and extensions/, in
 * every process that they start. The annotated source is written to coverage/index.html.
 */
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { fileURLToPath } from 'node:url';

const PROJECT = fileURLToPath(new URL('../../', import.meta.url));
const DIST = new URL('../../dist/', import.meta.url).href;

function run(program, args, env) {
  const options = { cwd: PROJECT, stdio: 'inherit', env: { ...process.env, ...env } };
  return spawnSync(program, args, options).status ?? 1;
}

/** Drops what V8 recorded about Node and the packages, which is most of the data. */
function keepOwnCode(file) {
  try {
    const result = JSON.parse(fs.readFileSync(file, 'utf8')).result.filter(({ url }) => url.startsWith(DIST));
    fs.writeFileSync(file, JSON.stringify({ result }));
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    // Its process was killed while it was writing.
    fs.rmSync(file);
  }
}

const data = fs.mkdtempSync(path.join(os.tmpdir(), 'ozoned-coverage-'));
// Workers that have dropped privileges write here too.
fs.chmodSync(data, 0o1733);
try {
  const tests = run('vitest', ['run', ...process.argv.slice(2)], {
    NODE_V8_COVERAGE: data,
    NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ''} --require ${JSON.stringify(`${PROJECT}test/coverage/save-on-signal.cjs`)}`,
  });
  for (const name of fs.readdirSync(data)) keepOwnCode(path.join(data, name));
  // Source maps exist only for the report. They add a last line to each file, and so move no offset.
  const report = run('tsc', ['--sourceMap']) || run('c8', ['report', '--temp-directory', data]);
  const build = run('npm', ['run', '--silent', 'build']);
  process.exitCode = tests || report || build;
} finally {
  fs.rmSync(data, { recursive: true, force: true });
}
