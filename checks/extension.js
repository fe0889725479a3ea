// Follows the extension tutorial and cookbook with an ozoned that is installed outside the checkout, on the oldest Node
// and the newest. Needs the npm registry, which also supplies PostgreSQL as PGlite.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import {
  check,
  finish,
  freePort,
  MAIN,
  PROJECT,
  root,
  run,
  start,
  startServer,
  until,
  write,
} from '../bench/harness.js';
import { withNode } from './support/node-versions.js';

const GUIDE = ['writing-extensions', 'extension-cookbook']
  .map((page) => fs.readFileSync(`${PROJECT}/docs/${page}.md`, 'utf8'))
  .join('\n');
const BLOCKS = Array.from(GUIDE.matchAll(/^```(.*)\n([\s\S]*?)^```$/gm), ([, info, text]) => ({ info, text }));

const example = (file) => BLOCKS.find(({ info }) => info.endsWith(`file=${file}`)).text;
const containing = (mark) => BLOCKS.find(({ text }) => text.includes(mark)).text;

const configuration = (port, inside) => `<ocsigen><server><port>127.0.0.1:${port}</port>${inside}</server></ocsigen>`;
const get = async (url) => (await fetch(url, { headers: { connection: 'close' } })).text();
const shell = (lines, options) => run('sh', ['-ec', lines], options);

function edit(file, before, after) {
  const text = fs.readFileSync(file, 'utf8');
  assert.ok(text.includes(before), `${file} holds ${before}`);
  fs.writeFileSync(file, text.replace(before, after));
}

const archive = (await run('npm', ['pack', '--silent', '--pack-destination', root], { cwd: PROJECT })).match(/\S+/g);
await run('npm', ['install', '--global', '--prefix', `${root}/installed`, `${root}/${archive.at(-1)}`]);
// This is the link that "npm link" makes.
fs.mkdirSync(`${root}/linked/bin`, { recursive: true });
fs.symlinkSync(MAIN, `${root}/linked/bin/ozoned`);

for (const [name, origin, base] of [
  ['oldest-node', 'installed', await withNode('20.19.0')],
  ['newest-node', 'installed', await withNode('latest')],
  ['clone', 'linked', process.env],
]) {
  const env = { ...base, PATH: `${root}/${origin}/bin:${base.PATH}` };
  const project = { cwd: `${root}/${name}/greeter`, env };
  fs.mkdirSync(`${root}/${name}`);

  await check(`${name}: the new project installs, and passes its type check and tests`, async () => {
    await shell(containing('init --extension'), { cwd: `${root}/${name}`, env });
    const { packages } = JSON.parse(fs.readFileSync(`${project.cwd}/package-lock.json`));
    assert.match(packages['node_modules/ozoned'].resolved, /^file:vendor\//);
    for (const file of ['src/repeat.ts', 'test/repeat.test.js']) write({ [`${name}/greeter/${file}`]: example(file) });
    assert.match(await shell('npm run typecheck && npm test', project), / pass 4$/m);
    write({ [`${name}/greeter/src/wrong.ts`]: "import { next } from 'ozoned'; next('404');" });
    await assert.rejects(shell('npm run typecheck', project), ({ stdout }) => /wrong\.ts.*TS2345/.test(stdout));
    fs.rmSync(`${project.cwd}/src/wrong.ts`);
    return (await shell('node --version', project)).trim();
  });

  await check(`${name}: "npm start" reloads an edit, and "node inspect" stops before and after it`, async () => {
    const [port, debugPort] = [await freePort(), await freePort()];
    edit(`${project.cwd}/ozoned.conf`, ':8080<', `:${port}<`);
    const server = await startServer(['npm', 'start', '--', `--inspect=${debugPort}`], port, project);
    await until('the server', () => server.output.includes('Serving'));
    const client = start(['node', 'inspect', `127.0.0.1:${debugPort}`], { ...project, stdio: 'pipe' });
    const shows = (pattern) =>
      until(`${pattern}`, () => pattern.test(client.output)).catch((error) =>
        assert.fail(`${error}\n${client.output}`),
      );
    async function type(command, pattern) {
      client.output = '';
      client.child.stdin.write(`${command}\n`);
      await shows(pattern);
    }
    async function stopsAndAnswers(who, expected) {
      const response = get(`${server.url}/hello?name=${who}`);
      await shows(/break in \S*greeting\.ts:2[\s\S]*debug> /);
      await type('exec name', new RegExp(`'${who}'`));
      await type('cont', /debug> /);
      assert.equal(await response, expected);
    }
    try {
      await shows(/ok\n[\s\S]*debug> /);
      await type("sb('greeting.ts', 2)", /> ?2 /);
      await stopsAndAnswers('Ann', 'Hello, Ann!\n');
      edit(`${project.cwd}/src/greeting.ts`, '!', '?');
      await until('the reload', () => server.output.includes('Reloaded'));
      await type('restart', /1 breakpoints restored/);
      await stopsAndAnswers('Bob', 'Hello, Bob?\n');
      assert.doesNotMatch(server.output, /Warning/);
    } finally {
      await Promise.all([client.stop(), server.stop()]);
    }
  });

  await check(`${name}: the packed project installs alone, and serves`, async () => {
    await shell(containing('npm pack'), project);
    const site = { cwd: `${root}/${name}/site`, env };
    const port = await freePort();
    write({ [`${name}/site/ozoned.conf`]: configuration(port, containing('package="ozoned-greeter"')) });
    fs.renameSync(`${project.cwd}/ozoned-greeter-0.1.0.tgz`, `${site.cwd}/ozoned-greeter-0.1.0.tgz`);
    await shell('npm install ./ozoned-greeter-0.1.0.tgz', site);
    assert.deepEqual(fs.readdirSync(`${site.cwd}/node_modules`), ['.package-lock.json', 'ozoned-greeter']);
    const server = await startServer(['ozoned', '-c', 'ozoned.conf'], port, site);
    assert.match(await get(`${server.url}/hello`), /^Welcome, world/);
    await server.stop();
  });
}

await check('the pool is opened at the start, and check and explain need no database', async () => {
  const [port, databasePort] = [await freePort(), await freePort()];
  write({
    'pool/package.json': '{}',
    'pool/clock.mjs': example('clock.mjs'),
    'pool/ozoned.conf': configuration(port, '<extension module="clock.mjs"/><host><clock/></host>'),
  });
  const env = { ...process.env, DATABASE_URL: `postgres://postgres@127.0.0.1:${databasePort}/postgres` };
  const options = { cwd: `${root}/pool`, env };
  const command = `${root}/installed/bin/ozoned`;
  const ozoned = (...args) => run(command, [...args, '-c', 'ozoned.conf'], options);
  await run('npm', ['install', 'pg', '@electric-sql/pglite', '@electric-sql/pglite-socket'], options);
  assert.match(await ozoned('check'), /is OK/);
  assert.match(await ozoned('explain', '/'), /=> whatever <clock> answers/);
  await assert.rejects(ozoned(), /onPreStart of clock failed: .*ECONNREFUSED/);

  const flags = ['--host=127.0.0.1', `--port=${databasePort}`, '--max-connections=4'];
  await startServer(['node_modules/.bin/pglite-server', ...flags], databasePort, options);
  const server = await startServer([command, '-c', 'ozoned.conf'], port, options);
  for (const next of ['reload', 'stop']) {
    assert.ok(Date.parse(JSON.parse(await get(server.url)).now) > 0);
    await ozoned(next);
  }
  await server.closed;
  assert.doesNotMatch(server.output, /failed/);
});

finish();
