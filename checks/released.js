// Holds today's core to the extensions of each released commit: they must type-check against today's declarations and
// pass that commit's own conformance cases. Needs git, a clone with its history, a build, chromium and the npm registry.
//
// Each commit gets a copy of today's package, in which its extensions take the place of the built-ins of the same name.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import { check, finish, freePort, PROJECT, root, run, startServer, write } from '../bench/harness.js';
import { launchChromium } from './support/chromium.js';
import { webSocketSite } from './support/websockets.js';

const RELEASES = ['f64d81c', '91bfdab'];
const TAKEN = ['extensions', 'examples', 'test/conformance', 'test/support', 'tsconfig.json', 'vitest.config.js'];

const git = (...args) => run('git', args, { cwd: PROJECT });
const readJson = (name) => JSON.parse(fs.readFileSync(path.join(PROJECT, name), 'utf8'));
const readReleasedJson = async (commit, name) => JSON.parse(await git('show', `${commit}:${name}`));
const today = readJson('package.json');
const packageOf = (commit) => `${root}/${commit}/ozoned`;

/** Runs one of the project's tools, whose findings are on its standard output. */
const tool = (name, args, cwd) =>
  run(path.join(PROJECT, 'node_modules/.bin', name), args, { cwd, env: { ...process.env, NO_COLOR: '1' } }).catch(
    (error) => assert.fail(`${error.stdout}${error.message}`),
  );

/** An extension brings its own packages, so those that today's project lacks are installed as the commit locked them. */
async function installDroppedPackages(commit) {
  const { dependencies, devDependencies } = await readReleasedJson(commit, 'package.json');
  const { packages } = await readReleasedJson(commit, 'package-lock.json');
  const dropped = Object.keys({ ...dependencies, ...devDependencies })
    .filter((name) => !(name in today.dependencies || name in today.devDependencies))
    .map((name) => `${name}@${packages[`node_modules/${name}`].version}`);
  if (dropped.length === 0) return;
  await run('npm', ['install', '--prefix', `${root}/${commit}`, '--ignore-scripts', '--prefer-offline', ...dropped]);
}

async function unpack(commit) {
  const folder = packageOf(commit);
  fs.mkdirSync(folder, { recursive: true });
  await git('archive', '--output', `${folder}.tar`, commit, ...TAKEN);
  await run('tar', ['-xf', `${folder}.tar`], { cwd: folder });
  for (const name of ['package.json', ...today.files]) {
    fs.cpSync(path.join(PROJECT, name), `${folder}/${name}`, { recursive: true });
  }
  await installDroppedPackages(commit);

  // The commit's tests start the command from where it was then.
  const { bin } = await readReleasedJson(commit, 'package.json');
  const launcher = `${folder}/test/support/command.js`;
  fs.writeFileSync(launcher, fs.readFileSync(launcher, 'utf8').replace(bin.ozoned, today.bin.ozoned));
}

/** Throws on a type error, but installs the extensions all the same, so that their behaviour is checked too. */
async function compile(commit) {
  const folder = packageOf(commit);
  const compilerOptions = { outDir: 'compiled', declaration: false };
  const project = { extends: './tsconfig.json', compilerOptions, include: ['extensions', 'examples'] };
  fs.writeFileSync(`${folder}/released.json`, JSON.stringify(project));
  try {
    await tool('tsc', ['-p', 'released.json'], folder);
  } finally {
    // Files beside the extensions' folders, such as the catalog, belong to the core.
    for (const entry of fs.readdirSync(`${folder}/extensions`, { withFileTypes: true })) {
      if (!entry.isDirectory()) continue;
      const builtIn = `${folder}/dist/extensions/${entry.name}`;
      assert.ok(fs.existsSync(builtIn), `${builtIn} is not there to be replaced`);
      fs.rmSync(builtIn, { recursive: true });
      fs.renameSync(`${folder}/compiled/extensions/${entry.name}`, builtIn);
    }
  }
}

for (const commit of RELEASES) {
  await git('cat-file', '-e', `${commit}^{commit}`).catch((error) => {
    console.error(`Cannot read the released commit ${commit}: ${error.stderr || error.message}`.trim());
    console.error('This check needs the whole history. In a shallow clone, run "git fetch --unshallow".');
    process.exit(1);
  });
}
fs.symlinkSync(path.join(PROJECT, 'node_modules'), `${root}/node_modules`);

for (const commit of RELEASES) {
  await unpack(commit);
  const compiled = compile(commit);
  // The other checks need the result even when ONLY leaves this one out.
  await Promise.allSettled([compiled]);
  await check(`${commit}: the extensions and examples type-check`, () => compiled);
  await check(`${commit}: the extensions pass their conformance cases, and the examples their tests`, async () => {
    const report = await tool('vitest', ['run', '--testTimeout=60000'], packageOf(commit));
    return /Tests +(.*)/.exec(report)[1];
  });
}

await check("f64d81c: staticmod, which declares no traits, serves from a user's file that has a password", async () => {
  const port = await freePort();
  write({
    'home/ann/.ocsigen': `
      <site path="club"><authbasic realm="Club"><plain login="ann" password="sample"/></authbasic></site>
      <static dir=""/>`,
    'home/ann/public_html/open.txt': 'open',
    'home/ann/public_html/club/list.txt': 'members',
    'users.conf': String.raw`<ocsigen><server>
      <port>127.0.0.1:${port}</port>
      <extension name="staticmod"/><extension name="authbasic"/><extension name="userconf"/>
      <host>
        <userconf regexp="~([^/]+)/(.*)" conf="${root}/home/\1/.ocsigen" url="\2" prefix="~\1"
                  localpath="${root}/home/\1/public_html"/>
      </host>
    </server></ocsigen>`,
  });
  const main = path.join(packageOf('f64d81c'), today.bin.ozoned);
  const server = await startServer([process.execPath, main, '-c', 'users.conf'], port);
  const get = async (file, headers) => {
    const signal = AbortSignal.timeout(20_000);
    const response = await fetch(`${server.url}/~ann/${file}`, { headers, signal }).catch((error) =>
      assert.fail(`no response for ${file}: ${error.message}\n${server.output}`),
    );
    return response.ok ? response.text() : response.status;
  };
  assert.equal(await get('open.txt'), 'open');
  assert.equal(await get('club/list.txt'), 401);
  assert.equal(await get('club/list.txt', { authorization: `Basic ${btoa('ann:sample')}` }), 'members');
});

await check("91bfdab: its extensions take a browser's WebSockets over HTTP/2", async () => {
  const browser = await launchChromium();
  await webSocketSite(browser, packageOf('91bfdab'))
    .then(({ assertEchoes }) => assertEchoes())
    .finally(() => browser.close());
});

finish();
