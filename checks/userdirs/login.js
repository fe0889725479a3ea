// <login> with LemonLDAP::NG and its demonstration accounts, and <userapp> with Express and ws.
// Needs liblemonldap-ng-portal-perl, liblemonldap-ng-handler-perl, libplack-perl, libgd-securityimage-perl and
// libimage-magick-perl.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import path from 'node:path';
import WebSocket from 'ws';
import { check, freePort, root, start, startServer, until, write } from '../../bench/harness.js';
import { asUser, home, ids, readableMain, SERVER, serve, shell, USERS, userdirs } from '../support/shared-host.js';

const [portalPort, handlerPort] = [await freePort(), await freePort()];
const portal = `http://127.0.0.1:${portalPort}/`;
const store = { Directory: `${root}/sso`, LockDirectory: `${root}/sso` };
write({
  'sso/lmConf-1.json': JSON.stringify({
    ...{
      cfgNum: 1,
      cfgDate: 1,
      portal,
      key: 'for this check',
      domain: '127.0.0.1',
      cookieName: 'lemonldap',
      securedCookie: 0,
    },
    ...{ authentication: 'Demo', userDB: 'Same', whatToTrace: 'uid', requireToken: 0 },
    ...{ globalStorage: 'Apache::Session::File', globalStorageOptions: store },
    ...{ disablePersistentStorage: 1, localSessionStorage: '' },
    locationRules: { '127.0.0.1': { default: 'accept' } },
    exportedHeaders: { '127.0.0.1': { 'Auth-Groups': '$groups' } },
  }),
  'sso/sso.ini': `[all]\nlogLevel = warn\nlogger = Lemonldap::NG::Common::Logger::Std\n[configuration]\ntype = File\ndirName = ${root}/sso
[portal]\nstaticPrefix = /static\ntemplateDir = /usr/share/lemonldap-ng/portal/templates\nlanguages = en\n`,
});
const env = { ...process.env, LLNG_DEFAULTCONFFILE: `${root}/sso/sso.ini` };
const plack = (module, port) =>
  startServer(
    ['plackup', '-E', 'none', '--listen', `127.0.0.1:${port}`, `-M${module}`, '-e', `${module}->run({})`],
    port,
    {
      env,
    },
  );
const services = await Promise.all([
  plack('Lemonldap::NG::Portal::Main', portalPort),
  plack('Lemonldap::NG::Handler::Server::Traefik', handlerPort),
]);

const PROGRAM = `
const express = require('express');
const { WebSocketServer } = require('ws');
const app = express().use(express.json());
app.all('/who', (req, res) => {
  res.cookie('lemonldap', 'planted').cookie('own', '1');
  res.json({ uid: process.getuid(), user: req.get('Remote-User'), cookie: req.get('Cookie'), body: req.body });
});
process.umask(0o007);
new WebSocketServer({ server: app.listen(process.argv[1]) }).on('connection', (peer, req) =>
  peer.on('message', (text) => peer.send(req.headers['remote-user'] + ': ' + text)));`;
const NODE_PATH = path.join((await readableMain()).replace(/\/dist\/.*/, ''), 'node_modules');
const socketOf = (user) => `${root}/apps/${user}/app.sock`;
const programs = USERS.map((user) => {
  const folder = path.dirname(socketOf(user));
  fs.mkdirSync(folder, { recursive: true });
  fs.chownSync(folder, ids[user].uid, ids[SERVER].gid);
  fs.chmodSync(folder, 0o2750);
  return start([process.execPath, '-e', PROGRAM, socketOf(user)], { ...asUser(user), env: { NODE_PATH } });
});
await until('the programs to listen', () => {
  for (const { child, output } of programs) assert.equal(child.exitCode, null, output);
  return USERS.every((user) => fs.existsSync(socketOf(user)));
});
for (const user of USERS) {
  fs.writeFileSync(
    home(user, '.ocsigen'),
    `<site path="club"><requirelogin groups="timelords"/></site>
<site path="app"><requirelogin/><userapp strip="true"/></site>`,
  );
  await shell(user, `echo '<?php echo json_encode($_SERVER);' > public_html/env.php`);
}

const login = `<login cookies="lemonldap">
  <authrequest to="127.0.0.1:${handlerPort}/" user="Lm-Remote-User" groups="Auth-Groups"/></login>`;
const { server, get, json } = await serve(
  `<host>${await userdirs(String.raw`app="unix:${root}/apps/\1/app.sock"`, login)}</host>`,
);

async function logIn(user) {
  const body = new URLSearchParams({ user, password: user });
  const response = await fetch(portal, { method: 'POST', body, redirect: 'manual' });
  const cookie = response.headers.getSetCookie().find((line) => line.startsWith('lemonldap='));
  assert.ok(cookie, services[0].output);
  return { cookie: `${cookie.split(';')[0]}; own=1` };
}
const [inGroup, outside] = [await logIn('dwho'), await logIn('rtyler')];

await check('a visitor is sent to the portal, and then admitted by group', async () => {
  const response = await fetch(`${server.url}/~games/club/list.txt`, { redirect: 'manual' });
  assert.ok(response.headers.get('location')?.startsWith(portal), services[1].output);
  assert.equal((await get('/~games/club/list.txt', { headers: inGroup })).body, 'members');
  assert.equal((await get('/~games/club/list.txt', { headers: outside })).status, 403);
});

await check('scripts get the name, and never the login cookie or a password', async () => {
  for (const script of ['id.php', 'id.cgi'])
    assert.equal((await json(`/~games/club/${script}`, { headers: inGroup })).user, 'dwho');
  const variables = await json('/~games/env.php', { headers: { ...inGroup, authorization: 'Basic YTpi' } });
  assert.equal(variables.HTTP_COOKIE, 'own=1');
  assert.doesNotMatch(JSON.stringify(variables), /lemonldap|AUTH/);
});

await check("Express runs as its user, gets the name, and cannot set the login's cookie", async () => {
  const headers = { ...outside, 'content-type': 'application/json' };
  for (const user of USERS) {
    const response = await fetch(`${server.url}/~${user}/app/who`, { method: 'POST', headers, body: '[1]' });
    assert.deepEqual(await response.json(), { uid: ids[user].uid, user: 'rtyler', cookie: 'own=1', body: [1] });
    assert.deepEqual(response.headers.getSetCookie(), [`own=1; Path=/~${user}/`]);
  }
});

await check('a WebSocket passes the login and reaches ws', async () => {
  const client = new WebSocket(`${server.url.replace('http', 'ws')}/~games/app/`, { headers: inGroup });
  await once(client, 'open');
  client.send('hello');
  assert.equal(String((await once(client, 'message'))[0]), 'dwho: hello');
  client.terminate();
});

await check("a link to another user's socket is refused", async () => {
  await shell('games', `ln -sf ${socketOf('daemon')} ${socketOf('games')}`);
  assert.match((await get('/~games/app/who', { headers: inGroup })).body, /does not belong to its owner/);
  fs.rmSync(socketOf('games'));
  fs.linkSync(socketOf('daemon'), socketOf('games'));
  assert.match((await get('/~games/app/who', { headers: inGroup })).body, /does not belong to its owner/);
});

await Promise.all([server, ...services, ...programs].map((running) => running.stop()));
