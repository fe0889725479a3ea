// Installs the last commit into empty folders, as users do, and serves a folder. Needs git and the npm registry.
import assert from 'node:assert/strict';
import { check, finish, freePort, PROJECT, root, run, startServer, write } from '../bench/harness.js';

const archive = (await run('npm', ['pack', '--silent', '--pack-destination', root], { cwd: PROJECT }))
  .trim()
  .split('\n')
  .at(-1);

for (const [name, source] of Object.entries({ archive: `${root}/${archive}`, git: `git+file://${PROJECT}` })) {
  await check(`installed from ${name}, "ozoned ./www" serves and "ozoned init" loads`, async () => {
    const cwd = `${root}/${name}`;
    write({ [`${name}/package.json`]: '{}', [`${name}/www/index.html`]: name });
    await run('npm', ['install', source], { cwd });
    const port = await freePort();
    const bin = `${cwd}/node_modules/.bin/ozoned`;
    const server = await startServer([bin, './www', '-P', String(port)], port, { cwd });
    assert.equal(await (await fetch(server.url)).text(), name);
    await run(bin, ['init'], { cwd });
    assert.match(await run(bin, ['check', '-c', 'ozoned.conf'], { cwd }), /is OK/);
  });
}

finish();
