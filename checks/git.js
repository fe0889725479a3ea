// Git's smart HTTP through <cgi program> and git-http-backend. Needs git.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { check, finish, root, run, startOzoned, write } from '../bench/harness.js';

const env = { PATH: process.env.PATH, HOME: root, GIT_CONFIG_NOSYSTEM: '1', GIT_TERMINAL_PROMPT: '0' };
const git = (...args) =>
  run('git', args, { env: { ...env, GIT_TRACE_CURL: `${root}/trace`, GIT_TRACE_CURL_NO_DATA: '1' } });

const backend = `<cgi program="${(await git('--exec-path')).trim()}/git-http-backend">
  <setenv var="GIT_PROJECT_ROOT" val="${root}/repos"/>
  <setenv var="GIT_HTTP_EXPORT_ALL" val="1"/>
</cgi>`;
const server = await startOzoned(
  `<host>
    <site path="write"><authbasic realm="git"><plain login="ann" password="pw"/></authbasic>${backend}</site>
    ${backend}
  </host>`,
  { loads: ['cgimod', 'authbasic'] },
);

const large = randomBytes(3e6);
write({ 'work/large': large, '.gitconfig': '[user]\nname = Ann\nemail = ann@a.test\n[init]\ndefaultBranch = main\n' });
await git('init', '--bare', 'repos/c++.git');
await git('init', 'work');
await git('-C', 'work', 'add', '.');
await git('-C', 'work', 'commit', '-m', 'Add a large file');

await check('a push without a login is refused', async () => {
  await assert.rejects(git('-C', 'work', 'push', `${server.url}/c++.git`, 'main'), /403/);
});

await check('a push of 3 MB arrives in chunks', async () => {
  await git('-C', 'work', 'push', `http://ann:pw@127.0.0.1:${server.port}/write/c%2B%2B.git`, 'main');
  assert.match(fs.readFileSync(`${root}/trace`, 'latin1'), /Send header: Transfer-Encoding: chunked/i);
  assert.equal(await git('-C', 'repos/c++.git', 'rev-parse', 'main'), await git('-C', 'work', 'rev-parse', 'main'));
});

for (const version of [0, 2]) {
  await check(`a clone from the root of the site gets it back, in protocol ${version}`, async () => {
    await git('-c', `protocol.version=${version}`, 'clone', `${server.url}/c++.git`, `clone${version}`);
    assert.ok(fs.readFileSync(`${root}/clone${version}/large`).equals(large));
  });
}

finish();
