// Builds the Debian package, and installs, upgrades, removes and purges it in a clean Debian root under a real systemd.
// Needs root, mmdebstrap, lintian, the npm registry and a Debian mirror. To try a package that is built:
//   node checks/deb.js ozoned_*.deb
import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import { check, finish, PROJECT, root, run, until } from '../bench/harness.js';
import { bootSystemd, containerSupport } from './support/systemd.js';

if (process.getuid() !== 0) {
  console.log('skipped: only root can make a Debian root');
  process.exit(0);
}
process.umask(0o022);

const SYSTEM = `${root}/debian`;
const SUITE = 'bookworm';
const save = (file, text) => `mkdir -p "$(dirname ${file})"; cat > ${file} <<'END'\n${text}\nEND\n`;

async function build() {
  if (process.argv[2]) return path.resolve(process.argv[2]);
  await run('npm', ['run', 'deb', '--', root], { cwd: PROJECT });
  return `${root}/${fs.readdirSync(root).find((name) => /^ozoned_[\d.]+_\w+\.deb$/.test(name))}`;
}

/** The container has no network, so apt's cache gets what the package asks for. None of that is installed yet. */
async function makeSystem(built) {
  const keep = ['--skip=cleanup/apt/lists', '--skip=check/empty', '--dpkgopt=force-unsafe-io'];
  const mirror = `deb http://deb.debian.org/debian ${SUITE} main`;
  // In a mount namespace of its own, nothing that it mounts can outlast it.
  await run('unshare', [
    '--mount',
    'mmdebstrap',
    '--variant=apt',
    '--include=systemd,curl',
    ...keep,
    SUITE,
    SYSTEM,
    mirror,
  ]);
  fs.copyFileSync(await built, `${SYSTEM}/root/ozoned.deb`);
  await run('chroot', [SYSTEM, 'apt-get', 'install', '--yes', '--download-only', '/root/ozoned.deb']);
}

/** Replaces files as dpkg does, with ones that a worker of the running version cannot use. */
const LATER_FILES = `
  for file in dist/src/process/worker/main.js node_modules/@fastify/busboy/index.js; do
    test -f /usr/lib/ozoned/$file
    echo 'throw new Error("another version")' > /usr/lib/ozoned/$file.new
    mv /usr/lib/ozoned/$file.new /usr/lib/ozoned/$file
  done`;

const SITE = `<ocsigen><server>
  <extension module="/etc/ozoned/probe.mjs"/>
  <host hostfilter="localhost">
    <acme directory="local"/>
    <site path="form"><probe/></site>
    <static dir="/srv/www"/>
  </host>
</server></ocsigen>`;

const PROBE = `import { found } from 'ozoned';
const handle = async (request) => found({ body: (await request.form()).fields.get('word') });
export default { name: 'probe', tags: { probe: { create: () => ({ handle }) } } };`;

async function checkAll(sh) {
  const apt = (command) => sh(`DEBIAN_FRONTEND=noninteractive apt-get --yes ${command} 2>&1`);
  const get = (url) => sh(`curl -sSk --max-time 60 ${url}`);
  const show = async (property) => (await sh(`systemctl show --value -p ${property} ozoned`)).trim();
  const journal = (options, pattern) =>
    until(`${pattern} in the journal`, async () => pattern.test(await sh(`journalctl -u ozoned -o cat ${options}`)));
  const builds = async () => Number(await sh('find /usr/lib/ozoned-builds -mindepth 1 -maxdepth 1 -type d | wc -l'));
  const data = () => sh('find /var/lib/ozoned -type f -name "*.pem" -o -name "*key*" -type f | sort | xargs -r md5sum');
  let kept;

  await check('apt install gives a running service with a welcome page', async () => {
    await apt('install /root/ozoned.deb');
    assert.match(await get('http://127.0.0.1/'), /Welcome to ozoned/);
    assert.deepEqual([await show('Type'), await show('UnitFileState')], ['notify', 'enabled']);
    const [, worker] = /worker (\d+)/.exec(await sh('ozoned status'));
    assert.equal(await sh(`stat -c %U /proc/${worker}`), 'ozoned\n');
    assert.match(await sh('ozoned check --strict'), /is OK/);
    await sh('command -v setfacl; test -s /usr/share/man/man5/ozoned.conf.5.gz; ! command -v node');
  });

  await check('the packaged Node accepts the code cache', async () => {
    const code =
      'import("/usr/lib/ozoned/dist/bundle/loader.js").then((m) => console.log(m.script.cachedDataRejected))';
    assert.equal(await sh(`/usr/lib/ozoned/bin/node -e '${code}'`), 'false\n');
  });

  await check('commands and options complete, and "init --extension" has its files', async () => {
    const complete = (...words) =>
      sh(`. /usr/share/bash-completion/completions/ozoned; COMP_WORDS=(ozoned ${words.join(' ')})
        COMP_CWORD=${words.length}; _ozoned ozoned ${words.at(-1)} || true; echo "\${COMPREPLY[*]}"`);
    assert.equal(await complete('ex'), 'explain extensions\n');
    assert.equal(await complete('check', '--s'), '--strict\n');
    await sh('cd /tmp; ozoned init --extension sample; test -s sample/src/index.ts');
  });

  await check("users' scripts are off until their socket is enabled", async () => {
    assert.equal(await sh('systemctl is-enabled ozoned-scripts.socket || true'), 'disabled\n');
    await sh('test ! -e /run/ozoned-scripts; useradd ann; systemctl enable --now ozoned-scripts.socket');
    const ask = 'require("net").connect("/run/ozoned-scripts/php/.start").end("ann\\n").pipe(process.stdout)';
    assert.equal(
      await sh(`setpriv --reuid ozoned --regid ozoned --clear-groups /usr/lib/ozoned/bin/node -e '${ask}'`),
      '',
    );
    assert.equal(await sh('stat -Lc %U:%G /run/ozoned-scripts/php/ann.sock'), 'ann:ozoned\n');
  });

  await check('logrotate rotates the logs', async () => {
    const logged = (text) => until(text, () => sh(`grep ${text} /var/log/ozoned/access.log`).catch(() => false));
    await logged('curl');
    await sh('logrotate --force /etc/logrotate.d/ozoned; test -s /var/log/ozoned/access.log.1');
    await until('a new log', () => sh('ls /var/log/ozoned/access.log').catch(() => false));
    await until('a line in it', () =>
      sh('curl -s 127.0.0.1/later; grep later /var/log/ozoned/access.log').catch(() => false),
    );
  });

  await check('systemd hears of a reload by signal, and of its failure', async () => {
    await sh(`${save('/etc/ozoned/conf.d/site.conf', '<ocsigen><server><mistake/></server></ocsigen>')}
      kill -HUP ${await show('MainPID')}`);
    await until('the failure', async () => /reload failed.*mistake/.test(await show('StatusText')));
    await journal('-p err', /^\{"level":"error".*mistake/m);
    await assert.rejects(sh('systemctl reload ozoned'));
    assert.equal(await show('ActiveState'), 'active');
  });

  await check('without <logdir>, requests are in the journal', async () => {
    await sh(`${save('/etc/ozoned/conf.d/site.conf', SITE)} ${save('/etc/ozoned/probe.mjs', PROBE)}
      ${save('/srv/www/index.html', 'mine')}
      sed -i '/<logdir>/d; s|<!-- \\(<port protocol.*>\\) -->|\\1|' /etc/ozoned/ozoned.conf
      systemctl reload ozoned || { journalctl -n 20 >&2; false; }`);
    assert.equal(await show('StatusText'), 'Serving');
    await until('a certificate', async () => (await get('https://localhost/?seen').catch(() => '')) === 'mine\n');
    await journal('', /"target":"\/\?seen"/);
  });

  await check('a server whose files were replaced starts workers and loads modules of its own version', async () => {
    await sh(`dpkg --unpack /root/ozoned.deb; ${LATER_FILES}`);
    const workers = (await sh('ozoned status')).match(/\d+(?=: generation \d+, serving)/g);
    await sh(`kill -KILL ${workers.join(' ')}`);
    assert.equal(await get('-F word=hello https://localhost/form/'), 'hello');
    await sh('systemctl reload ozoned');
  });

  await check('an upgrade restarts the server, and keeps the configuration and certificates', async () => {
    kept = await data();
    assert.match(kept, /localhost/);
    const before = await show('MainPID');
    await apt('install /root/later.deb');
    assert.notEqual(await show('MainPID'), before);
    assert.equal(await get('https://localhost/'), 'mine\n');
    assert.equal(await data(), kept);
    assert.equal(await builds(), 1);
  });

  await check('an upgrade leaves the old server running if the configuration would not load', async () => {
    const before = await show('MainPID');
    const output = await sh('echo "<" > /etc/ozoned/conf.d/bad.conf; dpkg-reconfigure ozoned 2>&1');
    assert.match(output, /bad\.conf[\s\S]*goes on serving/);
    assert.deepEqual([await show('MainPID'), await builds()], [before, 2]);
    await sh('rm /etc/ozoned/conf.d/bad.conf; systemctl reload ozoned');
  });

  await check('remove stops everything and keeps the data, with which a new installation serves', async () => {
    await apt('remove ozoned');
    await assert.rejects(get('http://127.0.0.1/'));
    assert.equal(
      await sh('systemctl list-units --no-legend --state=active "ozoned*"; find /usr/lib -name "ozoned*"'),
      '',
    );
    await apt('install /root/later.deb');
    assert.equal(await get('https://localhost/'), 'mine\n');
    assert.equal(await data(), kept);
  });

  await check('purge leaves nothing but the site', async () => {
    await apt('purge ozoned');
    assert.equal(await sh('find /etc /usr /var -name "*ozoned*"; cat /srv/www/index.html'), 'mine\n');
  });
}

/** Repacks the package with a higher version. */
async function makeLater(deb) {
  await run('dpkg-deb', ['--raw-extract', deb, 'later']);
  await run('sed', ['-i', '/^Version:/s/$/.1/', 'later/DEBIAN/control']);
  await run('dpkg-deb', ['-Znone', '--build', 'later', 'later.deb']);
}

const built = build();
const linted = built.then((deb) => run('lintian', ['--fail-on', 'error', deb])).catch((error) => error);

const support = await containerSupport();
if (support) {
  await Promise.all([makeSystem(built), built.then(makeLater)]);
  fs.renameSync(`${root}/later.deb`, `${SYSTEM}/root/later.deb`);
  const { sh, stop } = await bootSystemd(support, SYSTEM);
  await checkAll(sh).finally(stop);
} else console.log('skipped the installation: systemd needs namespaces and a writable cgroup2');

await check('lintian finds no error but those that the package explains', async () => {
  const outcome = await linted;
  if (outcome instanceof Error) assert.fail(`${outcome.message}\n${outcome.stdout}`);
});
finish();
