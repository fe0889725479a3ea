// Follows the README and the pages on recipes, users' sites, replicas and troubleshooting, with the package installed from
// its archive. Needs root, the npm registry, git, curl, openssl, pebble, php-fpm, htpasswd (apache2-utils), haproxy and
// redis-server.
//
// The configurations, the commands and the expected output are read from the pages. Only these differ: addresses are on
// loopback, ports are free ones, the system's folders are below a temporary one, the ACME authority is Pebble, and
// `systemctl restart` starts the program itself. It uses accounts that every Debian has: www-data stands for ozoned.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { check, finish, freePort, PROJECT, root, run, start, startServer, until, write } from '../bench/harness.js';
import { blocksOf, commandsOf, expectText, relocate } from '../test/docs/pages.js';
import { startPebble } from './support/pebble.js';

if (process.getuid() !== 0) {
  console.log('skipped: the recipes start the server as root');
  process.exit(0);
}
process.umask(0o022);

const ACCOUNT = 'games';
const ids = {};
for (const name of ['www-data', ACCOUNT]) {
  ids[name] = { uid: Number(await run('id', ['-u', name])), gid: Number(await run('id', ['-g', name])) };
}

/** The port that stands for each one of the pages. */
const ports = {};
for (const number of [80, 443, 3000, 6379, 8080, 8081, 8443, 9090]) {
  while (!ports[number]) {
    const free = await freePort();
    if (!Object.values(ports).includes(free)) ports[number] = free;
  }
}
const pebble = await startPebble({ httpPort: ports[80], tlsPort: ports[443] });

write({
  '.curlrc': `silent
show-error
max-time = 10
noproxy = "*"
cacert = "${pebble.rootFile}"
connect-to = ":80:127.0.0.1:${ports[80]}"
connect-to = ":443:127.0.0.1:${ports[443]}"
connect-to = "::127.0.0.1:"
`,
});
Object.assign(process.env, {
  ACCOUNT,
  CURL_HOME: root,
  PATH: `${root}/prefix/bin:${process.env.PATH}`,
  npm_config_prefix: `${root}/prefix`,
  npm_config_pack_destination: root,
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
});
for (const name of ['BALANCER', 'REDIS_URL']) delete process.env[name];

const sectionOf = (page, title) =>
  blocksOf(page).filter(({ section, marks }) => section === title && !marks.includes('skip'));
const recipe = (title) => sectionOf('docs/recipes.md', title);
const linesOf = ({ text }) => text.trim().split(/(?<!\\)\n/);

/** What to stop at the end of a check. */
const running = [];

/** Stands for one machine: a folder in place of `/`, and a loopback address. */
class Machine {
  /** `account` runs the commands, by default root. */
  constructor(name, { address = '127.0.0.1', account } = {}) {
    this.name = name;
    this.root = path.join(root, name);
    this.address = address;
    // With no -c, ozoned looks in the working directory before the real /etc/ozoned.
    this.cwd = `${this.root}/etc/ozoned`;
    this.home = `${this.root}/home/${ACCOUNT}`;
    for (const folder of [this.cwd, this.home, `${this.root}/etc/php/8.2/fpm/pool.d`, `${this.root}/run/php`]) {
      fs.mkdirSync(folder, { recursive: true });
    }
    fs.chownSync(this.home, ids[ACCOUNT].uid, ids[ACCOUNT].gid);
    fs.chmodSync(this.home, 0o750);
    if (account) fs.chownSync(this.cwd, ids[account].uid, ids[account].gid);
    this.options = { cwd: this.cwd, env: { ...process.env, OZONED_RUNTIME_DIR: `${this.cwd}/.run` }, ...ids[account] };
  }

  /** Turns a page's text into this machine's. */
  localize(text) {
    return relocate(text, this.root)
      .replace(/(<port[^>]*>|bind ):?(?=\d+(<|$))/gm, `$1${this.address}:`)
      .replace(/(?<=:|port |port=")\d+\b/g, (number) => ports[number] ?? number)
      .replace(/(?<=<user>|@SERVER@\/)ozoned/g, 'www-data')
      .replaceAll('/usr/lib/ozoned/', `${root}/prefix/lib/node_modules/ozoned/`)
      .replaceAll('10.0.0.2', '127.0.0.1')
      .replaceAll('10.0.0.', '127.0.0.')
      .replaceAll('<acme ', `<acme directory="${pebble.directory}" ca="${pebble.ca}" `)
      .replaceAll('<userdirs', `<userdirs homes="${this.root}/home"`);
  }

  save(name, text) {
    const file = path.resolve(this.cwd, relocate(name, this.root));
    write({ [path.relative(root, file)]: this.localize(text) });
  }

  async follow(blocks) {
    for (const block of blocks) {
      await this.#play(block).catch((error) => {
        throw new Error(`${block.place}: ${error.message}\n${this.server?.output.slice(-2000) ?? ''}`);
      });
    }
  }

  async #play(block) {
    const { language, marks, file, text } = block;
    if (file || language === 'xml') this.save(file ?? 'ozoned.conf', text);
    else if (language === 'sh') for (const line of linesOf(block)) await this.type(line, marks.includes('user'));
    else if (!marks.includes('live')) return;
    else if (language === 'console')
      for (const { command, output } of commandsOf(text)) await this.see(command, output);
    else await retry(() => expectText(this.server.output, `...${this.localize(text.trim())}...`, 'the log'));
  }

  /** Runs one line of a page, which must succeed. A server is left running. */
  async type(line, asUser = false) {
    const command = this.localize(line);
    if (line === 'systemctl restart php8.2-fpm') return this.#startPhp();
    if (line === 'systemctl restart haproxy') return this.#startHaproxy();
    if (line === 'systemctl enable --now ozoned-scripts.socket') return this.#startUsersPhp();
    assert.doesNotMatch(line, /systemctl|useradd|docker|install\.sh/, 'this would change the real machine');
    if (/^ozoned(?! (check|doctor|init|reload|status|stop))/.test(line)) return this.#serve(command);
    const user = { ...ids[ACCOUNT], cwd: this.home, env: { PATH: process.env.PATH, HOME: this.home } };
    await run('bash', ['-ec', command], asUser ? user : this.options).catch((error) => {
      throw new Error(`${error.message}\n${error.stdout}`);
    });
  }

  /** Repeats a command until it prints what is expected, as a reader would while a certificate is on its way. */
  see(command, expected) {
    if (!expected) return this.type(command);
    return retry(async () => {
      const shell = start(['bash', '-c', this.localize(command)], this.options);
      await shell.closed;
      await shell.stop();
      expectText(shell.output.replace(/ ?\r$/gm, ''), this.localize(expected), command);
    });
  }

  async #serve(command) {
    const servesFolder = /^ozoned [^-#\s]/.test(command);
    if (!servesFolder) {
      const conf = fs.readFileSync(`${this.cwd}/ozoned.conf`, 'utf8').replace(/<!--[\s\S]*?-->/g, '');
      assert.doesNotMatch(conf, /<port[^>]*>(?!127\.)/, 'a port that is not on loopback');
      assert.doesNotMatch(conf, /<acme(?! directory="https:\/\/127\.)/, 'a public authority');
    }
    const server = start(['bash', '-c', `exec ${command}${servesFolder ? ` -P ${ports[8080]}` : ''}`], this.options);
    this.server = server;
    running.push(server);
    await until('ozoned to serve', () => {
      assert.equal(server.child.exitCode, null, `${command} ended`);
      return server.output.includes('Serving ');
    });
  }

  async #startPhp(sockets = `${this.root}/run/php`) {
    const folder = `${this.root}/etc/php/8.2/fpm/pool.d`;
    const pools = fs.readdirSync(folder).map((name) => fs.readFileSync(`${folder}/${name}`, 'utf8'));
    this.save('fpm.conf', `[global]\nerror_log = fpm.log\n${pools.join('\n')}`);
    // Debian puts the version in the name.
    const program = fs.readdirSync('/usr/sbin').find((name) => /^php-fpm[\d.]*$/.test(name)) ?? 'php-fpm';
    const fpm = start([program, '--nodaemonize', '--prefix', this.cwd, '--fpm-config', `${this.cwd}/fpm.conf`]);
    running.push(fpm);
    await until('php-fpm to listen', () => {
      assert.equal(fpm.child.exitCode, null, `php-fpm ended: ${fpm.output}`);
      return fs.readdirSync(sockets).length === pools.length;
    });
  }

  /** A pool stands in for the units, which checks/userdirs/systemd.js installs under a real systemd. */
  #startUsersPhp() {
    const sockets = `${this.root}/run/ozoned-scripts/php`;
    fs.mkdirSync(sockets, { recursive: true });
    const pool = fs
      .readFileSync(`${PROJECT}etc/php-fpm-pool.conf`, 'utf8')
      .replaceAll('/run/php/', '/run/ozoned-scripts/php/');
    const named = pool.replaceAll('@USER@', ACCOUNT).replaceAll('@SERVER@', 'www-data');
    fs.writeFileSync(`${this.root}/etc/php/8.2/fpm/pool.d/${ACCOUNT}.conf`, named);
    return this.#startPhp(sockets);
  }

  async #startHaproxy() {
    running.push(await startServer(['haproxy', '-db', '-f', `${this.root}/etc/haproxy/haproxy.cfg`], ports[80]));
  }
}

async function retry(attempt) {
  for (const end = Date.now() + 20_000; ; await sleep(250)) {
    try {
      return await attempt();
    } catch (error) {
      if (Date.now() > end) throw error;
    }
  }
}

/** The reader's application, which answers with its address and the URL that it got. */
async function startApplication(address) {
  const server = http.createServer((request, response) => response.end(`${address} got ${request.url}`));
  await once(server.listen(ports[3000], address), 'listening');
  const application = { stop: () => server.close().closeAllConnections() };
  running.push(application);
  return application;
}

const curl = (...args) => run('curl', args);

/** The different responses to eight requests. */
async function responses(url) {
  const bodies = new Set();
  for (let n = 0; n < 8; n++) bodies.add(await curl(url));
  return [...bodies].sort();
}

const walk = (name, body) =>
  check(name, () => body().finally(() => Promise.all(running.splice(0).map((program) => program.stop()))));

const [inClone, install, firstSite] = sectionOf('README.md', 'Run it');
const [pack, add] = install.text.split(' && ');
await run('bash', ['-ec', pack], { cwd: PROJECT });
await run('bash', ['-ec', add]);
assert.ok(fs.realpathSync(`${root}/prefix/bin/ozoned`).startsWith(root));

await walk('the README: a fresh clone serves the sample site', async () => {
  const [serve] = linesOf(inClone);
  const machine = new Machine('clone');
  const cwd = `${machine.root}/ozoned`;
  await run('git', ['clone', PROJECT, cwd]);
  const conf = `${cwd}/etc/ozoned.conf`;
  fs.writeFileSync(conf, fs.readFileSync(conf, 'utf8').replaceAll(':8080', `:${ports[8080]}`));
  const server = start(['bash', '-c', serve], { ...machine.options, cwd });
  running.push(server);
  const serving = () => {
    assert.equal(server.child.exitCode, null, server.output);
    return server.output.includes('Serving ');
  };
  await until('the sample site', serving, 300);
  await machine.see(`curl ${/http:\S+/.exec(serve)[0]}`, '<!doctype html>...');
});

await walk('the README: the first site is served, and reloads on saving', async () => {
  const machine = new Machine('first');
  const conf = () => fs.readFileSync(`${machine.cwd}/ozoned.conf`, 'utf8');
  const [init, serve] = linesOf(firstSite);
  await machine.type(init);
  machine.save('ozoned.conf', conf());
  await machine.type(serve);
  await machine.see('curl http://127.0.0.1:8080/', '<!doctype html>...');
  machine.save('ozoned.conf', conf().replace('<static ', '<redirect suburl="new" dest="/"/><static '));
  await machine.see('curl -I http://127.0.0.1:8080/new', 'HTTP/1.1 301...');
});

await walk('the README: a real site, with an extension that is reloaded', async () => {
  const machine = new Machine('real');
  const blocks = sectionOf('README.md', 'A real site');
  await machine.follow(blocks);
  machine.save('/srv/www/index.html', 'home');
  await machine.type('mkdir ~/public_html && echo mine > ~/public_html/index.html && chmod o+x ~', true);
  await machine.type('ozoned');
  await machine.see('curl -L http://example.org/ip', '127.0.0.1');
  await machine.see('curl https://example.org/', 'home');
  await machine.see('curl -L https://people.example.org/~$ACCOUNT', 'mine');
  const { file, text } = blocks.find(({ language }) => language === 'js');
  machine.save(file, text.replace('request.remoteAddress', 'request.method'));
  await machine.type('ozoned reload');
  assert.equal(await curl('https://example.org/ip'), 'GET');
});

await walk('a static site with automatic HTTPS', async () => {
  const machine = new Machine('static');
  await machine.follow(recipe('A static site with automatic HTTPS'));
  await machine.see(
    'curl -I --compressed https://example.org/ | sort',
    '...content-encoding: br...strict-transport-security: max-age=31536000...',
  );
  for (const name of ['.env', '.git/config']) {
    machine.save(`/srv/www/${name}`, 'secret');
    assert.equal(await curl('-w', '%{http_code}', `https://example.org/${name}`), 'No such page\n404');
  }
});

await walk('a single-page application with an API', async () => {
  const machine = new Machine('spa');
  machine.save('dist/index.html', 'shell');
  machine.save('dist/assets/app-1f3a.js', 'script');
  await startApplication('127.0.0.1');
  await machine.follow(recipe('A single-page application with an API'));
  for (const origin of ['https://example.org', `http://127.0.0.1:${ports[8080]}`]) {
    assert.equal(await curl('-H', 'Accept: text/html', `${origin}/orders/7`), 'shell');
    assert.equal(await curl(`${origin}/assets/app-1f3a.js`), 'script');
    assert.equal(await curl('-d', 'a=1', `${origin}/api/orders?page=2`), '127.0.0.1 got /api/orders?page=2');
  }
  assert.match(await curl('-I', 'https://example.org/assets/app-1f3a.js'), /max-age=31536000/);
});

await walk('PHP', async () => {
  const machine = new Machine('php');
  await machine.follow(recipe('PHP'));
  for (const name of ['id.php', 'uploads/id.php', 'wp-content/uploads/2026/id.php']) {
    machine.save(`/srv/blog/${name}`, '<?php echo "uid ", posix_geteuid();');
    const expected = name === 'id.php' ? `^uid ${ids[ACCOUNT].uid} 200$` : ' 403$';
    assert.match(await curl('-w', ' %{http_code}', `https://example.org/${name}`), new RegExp(expected));
  }
});

await walk('load balancing', async () => {
  const machine = new Machine('balancer');
  const [first] = await Promise.all(['127.0.0.11', '127.0.0.12'].map(startApplication));
  await machine.follow(recipe('Load balancing'));
  await retry(async () => {
    assert.deepEqual(await responses('https://example.org/'), ['127.0.0.11 got /', '127.0.0.12 got /']);
  });
  assert.match(await curl('https://example.org/metrics'), /got \/metrics$/);
  first.stop();
  assert.deepEqual(await responses('https://example.org/'), ['127.0.0.12 got /']);
});

await walk('a multi-user machine', async () => {
  const machine = new Machine('users');
  await machine.follow(sectionOf('docs/per-user-sites.md', 'Setting up'));
  await machine.type('mkdir ~/public_html/club && echo members > ~/public_html/club/index.html', true);
  const rule = '<site path="club"><authbasic realm="Club"><htpasswd file=".htpasswd"/></authbasic></site>';
  await machine.type(`htpasswd -cbB ~/.htpasswd member example && echo '${rule}' > ~/.ocsigen`, true);
  await machine.type('chmod o+r ~/.htpasswd ~/.ocsigen && ozoned doctor', true);
  await machine.see('curl -I https://people.example.org/~$ACCOUNT/club/', 'HTTP/2 401...');
  await machine.see('curl -u member:example https://people.example.org/~$ACCOUNT/club/', 'members');
  await machine.type(`echo '<?php echo posix_geteuid();' > ~/public_html/id.php`, true);
  await machine.see('curl https://people.example.org/~$ACCOUNT/id.php', String(ids[ACCOUNT].uid));
});

await walk('replicas share a certificate, and one can stop without a failed request', async () => {
  const [conf, haproxy, startBalancer, startReplica, ...rest] = sectionOf(
    'docs/replicas.md',
    'Two replicas behind HAProxy',
  );
  const redis = ['--bind', '127.0.0.3', '--port', String(ports[6379]), '--requirepass', 'example', '--save', ''];
  running.push(start(['redis-server', ...redis]));
  await until('Redis to listen', () => running.at(-1).output.includes('Ready to accept'));
  const balancer = new Machine('haproxy');
  await balancer.follow([haproxy, startBalancer]);
  const ordersBefore = pebble.orders();
  const replicas = ['11', '12'].map((name) => new Machine(name, { address: `127.0.0.${name}`, account: 'www-data' }));
  for (const replica of replicas) {
    replica.save('www/index.html', replica.name);
    replica.save('redis-password', 'example\n');
    await replica.follow([conf, startReplica]);
  }
  await balancer.follow(rest);
  assert.equal(
    await curl('-o', '/dev/null', '-w', '%{redirect_url}', 'http://example.org/'),
    `https://example.org:${ports[443]}/`,
  );
  await retry(async () => assert.deepEqual(await responses('https://example.org/'), ['11', '12']));
  assert.equal(pebble.orders() - ordersBefore, 1);

  const { child } = replicas[0].server;
  child.kill('SIGTERM');
  await until('the replica to end', async () => {
    assert.match(await curl('https://example.org/'), /^1[12]$/);
    await sleep(50);
    return child.exitCode === 0;
  });
  assert.deepEqual(await responses('https://example.org/'), ['12']);
});

const symptom = (title) => sectionOf('docs/troubleshooting.md', title);

await walk('troubleshooting: a dead upstream and a failed reload', async () => {
  const machine = new Machine('faults');
  const [conf, ...rest] = symptom('A request gets the wrong response');
  machine.save('www/docs/intro.html', '');
  await machine.follow([conf]);
  await machine.type('ozoned');
  await machine.follow([...rest, ...symptom('A change does not go live')]);
});

await walk('troubleshooting: a name that leads elsewhere', async () => {
  const machine = new Machine('elsewhere', { address: '127.0.0.2' });
  await machine.follow(recipe('A static site with automatic HTTPS').filter(({ marks }) => !marks.includes('live')));
  await until('the order to fail', () => machine.server.output.includes('cannot get a certificate for example.org'));
  await machine.follow(symptom('There is no certificate'));
});

finish();
