// Rules against the other URLs that real Express and php-fpm give a resource. Needs php-fpm.
// Each application runs on several hosts: one without rules shows that it does serve every spelling tried.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import {
  check,
  finish,
  freePort,
  PROJECT,
  root,
  start,
  startOzoned,
  startServer,
  until,
  write,
} from '../bench/harness.js';

// Every page answers with its own name.
const SCRIPTS = ['index.php', 'login.php', 'admin.php', 'admin/index.php', 'blog/post.php', 'blog/drafts/next.php'];
const scripts = (folder) => Object.fromEntries(SCRIPTS.map((name) => [`${folder}/${name}`, `<?php echo '${name}';`]));
const [expressPort, pool] = [await freePort(), `${root}/fpm.sock`];
fs.symlinkSync(`${PROJECT}/node_modules`, `${root}/node_modules`);
write({
  ...scripts('www'),
  'app.mjs': `
    import express from 'express';
    const page = (name) => (req, res) => res.set('x-url', req.originalUrl).send(name);
    export default express()
      .use('/admin', express.Router().get('/', page('admin')).get('/users', page('users')))
      .get('/my/login', page('login'))
      .get('/Reports/sales', page('sales'))
      .get('/files/*name', (req, res) => page(req.params.name.join('/'))(req, res))
      .get('/shop/:item', page('shop'));`,
  'listen.mjs': `import app from './app.mjs'; app.listen(${expressPort}, '127.0.0.1');`,
});

const PASSWORD = '<authbasic realm="Staff"><plain login="ann" password="example"/></authbasic>';
const GUARDS = { open: '', password: PASSWORD, limit: '<ratelimit requests="2" seconds="3600"/>' };
const inSite = (path) => (guard) => `<site path="${path}">${guard}</site>`;
const onPath = (pattern) => (guard) => `<if><path regexp="${pattern}"/><then>${guard}</then></if>`;

const EXPRESS = [
  { rule: inSite('admin'), page: 'users', urls: ['admin/users', 'ADMIN/users', 'Admin/Users/', 'admin/users/'] },
  { rule: inSite('admin'), page: 'admin', urls: ['admin/', 'aDMIN', 'ADMIN/?x=1'] },
  { rule: onPath('admin/.*'), page: 'admin', urls: ['admin/', 'admin', 'ADMIN'] },
  { rule: onPath('my/login'), page: 'login', urls: ['my/login', 'my/login/', 'MY/Login/'] },
  { rule: inSite('Reports'), page: 'sales', urls: ['Reports/sales', 'reports/sales', 'REPORTS/SALES'] },
  { rule: onPath('Reports/.*'), page: 'sales', urls: ['Reports/sales', 'reports/sales', 'REPORTS/SALES'] },
  { rule: inSite('files/hr'), page: 'hr/pay', urls: ['files/hr/pay', 'files/hr%2Fpay', 'FILES/hr%2fpay'] },
].map((one) => ({ ...one, untouched: ['shop/A%2Fb;jsessionid=1?To=%2Fadmin', 'SHOP/a%5Cb/'] }));

const PATH_INFO = [
  {
    rule: onPath('login\\.php'),
    page: 'login.php',
    urls: ['login.php', 'login.php/x', 'login.php/', 'login.php/x/y.css'],
  },
  { rule: onPath('.*\\.php'), page: 'login.php', urls: ['login.php', 'login.php/x'], untouched: [] },
].map((one) => ({ untouched: ['blog/post.php', 'blog/post.php/login'], ...one }));

const INDEXES = [
  {
    rule: onPath('admin/index\\.php'),
    page: 'admin/index.php',
    urls: ['admin/index.php', 'admin/', 'admin/index.php/x'],
  },
  { rule: onPath('.*\\.php'), page: 'admin/index.php', urls: ['admin/index.php', 'admin/'], untouched: [] },
].map((one) => ({ untouched: ['', 'login.php/x'], ...one }));

const CLEAN = '<ifnotfound><rewrite regexp="([a-z/]+)" url="\\1.php" continue="true"/></ifnotfound>';
const ALIASES = [
  {
    rule: (guard) => `${onPath('login\\.php')(guard)}${CLEAN}`,
    page: 'login.php',
    urls: ['login.php', 'login'],
    untouched: ['blog/post'],
  },
  {
    rule: (guard) => `${inSite('blog/drafts')(guard)}<rewrite regexp="news/(.*)" url="blog/\\1" continue="true"/>`,
    page: 'blog/drafts/next.php',
    urls: ['blog/drafts/next.php', 'news/drafts/next.php', 'news/drafts/next.php/x'],
    untouched: ['news/post.php'],
  },
];

const hosts = [];
const sockets = [pool];
const trials = [];

/** Each of these sets up a site with some rules, and returns the host and path at which it is. */
function hostWith(rules, step) {
  const host = `h${hosts.length}.test`;
  hosts.push(`<host hostfilter="${host}">${rules}${step}</host>`);
  return { host, prefix: '/' };
}
function userWith(rules) {
  const name = `u${sockets.length}`;
  write({ [`homes/${name}/.ocsigen`]: `${rules}<!-- ${name} -->`, ...scripts(`homes/${name}/public_html`) });
  sockets.push(`${root}/${name}.sock`);
  return { host: 'users.test', prefix: `/~${name}/` };
}

for (const [name, cases, step] of [
  ['Express behind <revproxy>', EXPRESS, `<revproxy to="http://127.0.0.1:${expressPort}"/>`],
  ['Express in <app>', EXPRESS, '<app module="app.mjs"/>'],
  ['<php>', [...PATH_INFO, ...INDEXES], `<php dir="www" address="unix:${pool}"/>`],
  ['<fastcgi>', PATH_INFO, `<fastcgi regexp=".*\\.php" dir="www" script="\\0" address="unix:${pool}"/>`],
  ['<userdirs php>', [...PATH_INFO, ...INDEXES, ...ALIASES]],
]) {
  for (const one of cases) {
    const siteWith = (guard) => (step ? hostWith(one.rule(guard), step) : userWith(one.rule(guard)));
    trials.push({
      ...one,
      name: `${name}, ${one.page} under ${one.rule('RULE')}`,
      open: siteWith(GUARDS.open),
      password: siteWith(GUARDS.password),
      // One for each spelling, with a full bucket. Users cannot write <ratelimit>.
      limited: step ? one.urls.map(() => siteWith(GUARDS.limit)) : [],
    });
  }
}

const pools = sockets.map((socket, at) => `[p${at}]\nlisten = ${socket}\npm = ondemand\npm.max_children = 1\n`);
write({ 'fpm.conf': `[global]\nerror_log = ${root}/fpm.log\n${pools.join('')}` });
// Debian puts the version in the name.
const fpmName = fs.readdirSync('/usr/sbin').find((name) => /^php-fpm[\d.]*$/.test(name)) ?? 'php-fpm';
const fpm = start([fpmName, '--nodaemonize', '--allow-to-run-as-root', '--fpm-config', `${root}/fpm.conf`]);
await until('php-fpm to listen', () => {
  assert.equal(fpm.child.exitCode, null, `php-fpm ended: ${fpm.output}`);
  return sockets.every((socket) => fs.existsSync(socket));
});
await startServer([process.execPath, 'listen.mjs'], expressPort);
const ozoned = await startOzoned(
  `${hosts.join('\n')}<host hostfilter="users.test"><userdirs homes="homes" php="unix:${root}/\\1.sock"/></host>`,
  { loads: ['*'] },
);

/** Unlike `fetch`, this sends the path as it is written. */
async function get({ host, prefix }, url, auth) {
  const options = { host: '127.0.0.1', port: ozoned.port, path: prefix + url, headers: { host }, auth, agent: false };
  const [response] = await once(http.get({ ...options, signal: AbortSignal.timeout(30_000) }), 'response');
  return {
    status: response.statusCode,
    headers: response.headers,
    text: Buffer.concat(await response.toArray()).toString(),
  };
}

for (const { name, page, urls, untouched, open, password, limited } of trials) {
  await check(name, async () => {
    const served = ({ status, text }) => (status === 200 ? text : status);
    for (const url of urls) assert.equal(served(await get(open, url)), page, `/${url} without a rule`);
    for (const url of urls) {
      const { status, headers } = await get(password, url);
      assert.equal(status, 401, `/${url} for a stranger got ${status}`);
      assert.match(headers['www-authenticate'], /^Basic realm="Staff"/);
      assert.equal(served(await get(password, url, 'ann:example')), page, `/${url} for a member`);
    }
    for (const [at, site] of limited.entries()) {
      const statuses = [];
      for (const url of [urls[at], urls[0], urls[at]]) statuses.push((await get(site, url)).status);
      assert.deepEqual(statuses, [200, 200, 429], `/${urls[at]} costs one token, but got ${statuses}`);
    }
    for (const url of untouched) {
      const [expected, got] = [await get(open, url), await get(password, url)];
      assert.deepEqual([got.status, got.text], [200, expected.text], `/${url} touches no rule`);
      if (name.startsWith('Express')) assert.equal(got.headers['x-url'], `/${url}`);
    }
    return urls.map((url) => `/${url}`).join(' ');
  });
}

finish();
