// Users' own logs, with real accounts and real script servers.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { check, root, run, until } from '../../bench/harness.js';
import { asUser, doctor, ids, publish, SERVER, serve, shell, USERS, userdirs } from '../support/shared-host.js';

const folder = `${root}/user-logs`;
const { get } = await serve(`<workers>2</workers><host>${await userdirs(`logs="${folder}"`)}</host>`);
const readAs = (user, name) => run('cat', [`${folder}/${name}`], ids[user]);
const logged = (name, pattern) =>
  until(`${pattern} in ${name}`, async () => pattern.test(await readAs('games', `games/${name}`).catch(() => '')), 10);

await check('a user reads their own logs, and no other account does', async () => {
  for (const user of USERS) await publish(user);
  for (const user of USERS) await get(`/~${user}/`);
  await logged('access.log', /"GET \/~games\/ HTTP\/1.1" 200/);
  assert.doesNotMatch(await readAs('games', 'games/access.log'), /daemon/);
  for (const other of ['daemon', SERVER]) await assert.rejects(readAs(other, 'games/access.log'));
});

await check('a user can change nothing in the folder of their logs', async () => {
  const log = `${folder}/games/access.log`;
  for (const command of [`echo x >> ${log}`, `chmod o+r ${log}`, `rm -f ${log}`, `ln -s /nowhere ${log}.1`]) {
    await assert.rejects(run('sh', ['-c', command], asUser('games')), command);
  }
});

await check("the errors of PHP and CGI scripts reach the user's log", async () => {
  await shell('games', `echo '<?php no_such_function();' > public_html/bad.php`);
  await shell(
    'games',
    `printf '#!/bin/sh\\necho no database >&2\\n' > public_html/bad.cgi; chmod 755 public_html/bad.cgi`,
  );
  for (const script of ['bad.php', 'bad.cgi']) assert.ok((await get(`/~games/${script}`)).status >= 500);
  await logged('error.log', /bad\.php: .*undefined function no_such_function/);
  await logged('error.log', /bad\.cgi: no database/);
});

await check('a file that the server cannot read is explained, and doctor finds the log by itself', async () => {
  await shell('games', 'chmod 600 public_html/docs/page.html');
  assert.equal((await get('/~games/docs/page.html')).status, 403);
  await logged('error.log', /403: \S+page\.html: permission denied/);
  assert.match((await doctor()).output, /The latest errors in \S+user-logs\/games\/error\.log:.*permission denied/s);
});

await check('a log that has been rotated is followed by one that the user can read', async () => {
  fs.renameSync(`${folder}/games/access.log`, `${folder}/games/access.log.1`);
  await get('/~games/after');
  await logged('access.log', /after/);
});
