// Users' scripts, with a pool and a unit for each account.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { check, root, run, until, write } from '../../bench/harness.js';
import { home, ids, MEMBER, PHP, SERVER, serve, shell, USERS, userdirs } from '../support/shared-host.js';

const { server, get, json } = await serve(`<host>${await userdirs('cgiextensions="cgi sh"')}</host>`);

for (const script of ['id.php', 'id.cgi']) {
  await check(`${script} runs under each user's own account, with the query and the body`, async () => {
    for (const user of USERS) {
      const expected = { uid: ids[user].uid, user: '', query: 'a=1', body: 'hello' };
      assert.deepEqual(await json(`/~${user}/${script}?a=1`, { method: 'POST', body: 'hello' }), expected);
    }
  });

  await check(`a password applies before ${script}, which gets REMOTE_USER`, async () => {
    const url = `/~games/club/${script}`;
    for (const spelling of [url, `${url}/more`, `/~games//club/${script}`, `/~games/%63lub/${script}`]) {
      assert.equal((await get(spelling)).status, 401, spelling);
    }
    assert.equal((await get(url, { headers: { authorization: `Basic ${btoa('member:wrong')}` } })).status, 401);
    assert.equal((await json(url, { headers: MEMBER })).user, 'member');
    assert.equal((await json(`/~games/${script}`, { headers: { ...MEMBER, 'remote-user': 'member' } })).user, '');
  });
}

await check('a rewrite leads to a front controller', async () => {
  assert.deepEqual(await json('/~games/blog/hello'), { uid: ids.games.uid, user: '', query: 'page=hello', body: '' });
});

await check('a PHP page includes a file that only its user can read', async () => {
  assert.deepEqual(await get('/~games/private.php'), { status: 200, body: 'included' });
});

await check('scripts that only their user can read run, under every rule', async () => {
  await shell(
    'daemon',
    `cd public_html; mkdir app ../.app; cp id.php app/index.php; cp id.cgi id.sh; cp id.php ../.app/id.php
    cp id.php gone.php; cp id.php hid.php; chmod go= *.php *.cgi *.sh */*.php ../.app/id.php; ln -s ../.app linked
    ln -s club/id.php way.php; ln -s ../../games/public_html/id.php other.php; ln -s hid.php unhid.php
    cp id.php ../.htpasswd.php; ln -s ../.htpasswd.php passwords.php
    echo '<hidefile><file file="hid.php"/></hidefile><static code="404" dest="gone.php"/>' >> ../.ocsigen`,
  );
  for (const name of ['id.php', 'id.cgi', 'id.sh/more', 'app/', 'blog/hello', 'linked/id.php', 'club/id.php']) {
    assert.equal((await json(`/~daemon/${name}`, { headers: MEMBER })).uid, ids.daemon.uid, name);
  }
  const missing = await get('/~daemon/missing');
  assert.deepEqual([missing.status, JSON.parse(missing.body).uid], [404, ids.daemon.uid]);
  await shell(
    'daemon',
    'cd public_html; cp id.php foreign.php; chown games foreign.php; chmod 600 foreign.php',
    'root',
  );
  await shell('daemon', 'sed -i s/gone.php/index.html/ .ocsigen');
  for (const name of ['club/id.php', 'way.php']) assert.equal((await get(`/~daemon/${name}`)).status, 401, name);
  for (const name of ['other.php', 'foreign.php', 'hid.php', 'unhid.php', 'passwords.php']) {
    assert.ok([403, 404].includes((await get(`/~daemon/${name}`)).status), name);
  }
});

await check("no other user can connect to a user's sockets", async () => {
  const connect = `net.connect(process.argv[1]).on('connect', () => process.exit()).on('error', (e) => console.log(e.code))`;
  for (const socket of [`${root}/php/games.sock`, `${root}/cgi/games.sock`]) {
    assert.equal(await run(process.execPath, ['-e', connect, socket], ids.daemon), 'EACCES\n');
    assert.equal(await run(process.execPath, ['-e', connect, socket], ids[SERVER]), '');
  }
});

await check("a script is not sent to another account's pool, by its name or through a link", async () => {
  for (const name of ['default', 'linked', 'borrowed']) write({ [`homes/${name}/public_html/id.php`]: PHP });
  await run('chown', ['-R', 'daemon:', home('default'), home('linked'), home('borrowed')]);
  fs.symlinkSync('default.sock', `${root}/php/linked.sock`);
  fs.symlinkSync('games.sock', `${root}/php/borrowed.sock`);
  for (const name of ['default', 'linked', 'borrowed']) {
    assert.equal((await get(`/~${name}/id.php`)).status, 403, name);
    await until('the reason to be logged', () => server.output.includes(`${name}.sock is not used`));
  }
});

await check("a socket of the server's account with mode 600 is used, with a warning", async () => {
  const socket = `${root}/php/daemon.sock`;
  fs.chownSync(socket, ids[SERVER].uid, ids[SERVER].gid);
  fs.chmodSync(socket, 0o600);
  assert.equal((await json('/~daemon/id.php')).uid, ids.daemon.uid);
  await until('the warning', () => /daemon\.sock belongs to the server's account.*listen\.owner/.test(server.output));
});

await check('a script of another owner never runs, in place or behind a link', async () => {
  const mark = home('games', 'ran');
  write({
    'homes/games/public_html/foreign.php': `<?php /* SOURCE */ touch('${mark}');`,
    'homes/games/public_html/foreign.cgi': `#!/bin/sh\n# SOURCE\ntouch ${mark}\nprintf 'Status: 200\\r\\n\\r\\n'`,
  });
  for (const type of ['php', 'cgi']) {
    const script = `public_html/foreign.${type}`;
    await shell('games', `ln -s foreign.${type} public_html/link.${type}`);
    for (const owner of ['daemon', 'root']) {
      await shell('games', `chown ${owner} ${script}; chmod 755 ${script}`, 'root');
      for (const name of [`foreign.${type}`, `foreign.${type}/more`, `link.${type}`]) {
        const { status, body } = await get(`/~games/${name}`);
        assert.ok([403, 404].includes(status) && !body.includes('SOURCE'), `${name} of ${owner}: ${status}`);
      }
    }
    assert.ok(!fs.existsSync(mark));
    await shell('games', `chown games ${script}`, 'root');
    assert.equal((await get(`/~games/foreign.${type}`)).status, 200);
    fs.rmSync(mark);
  }
});

await check("a script's source is never sent", async () => {
  await shell('games', 'cd public_html; cp id.cgi plain.cgi; chmod 644 plain.cgi; ln -s id.php alias.txt');
  const names = [
    'id.php',
    'id.php/',
    'id.ph%70',
    'id.php%00',
    'id.php.',
    'LOUD.PHP',
    'old.phtml',
    'plain.cgi',
    'alias.txt',
  ];
  for (const name of names) assert.doesNotMatch((await get(`/~games/${name}`)).body, /SOURCE/, name);
  await shell('games', `echo '<static dir="."/><static regexp="raw" dest="id.php"/>' > .ocsigen`);
  for (const name of [...names, 'raw']) assert.doesNotMatch((await get(`/~games/${name}`)).body, /SOURCE/, name);
});
