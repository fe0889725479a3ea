/**
 * `npm run deb [-- FOLDER]`: builds ozoned_VERSION_ARCH.deb for this machine's architecture. It works on a copy of the
 * sources and with the Node that it packages, so it needs no `npm ci`, and Debian's own older Node can run it.
 */
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { gzipSync } from 'node:zlib';
import { bashCompletion } from './completion.js';
import { NODE_PACKAGE } from './node-package.js';

const MAINTAINER = 'The ozoned authors <ozoned@example.org>';
const HOME = 'usr/lib/ozoned';

const HERE = fileURLToPath(new URL('.', import.meta.url));
const PROJECT = path.join(HERE, '../..');
const read = (...parts) => fs.readFileSync(path.join(...parts), 'utf8');
const manifest = JSON.parse(read(PROJECT, 'package.json'));

process.umask(0o022);
const work = fs.mkdtempSync(path.join(os.tmpdir(), 'ozoned-deb-'));
process.on('exit', () => fs.rmSync(work, { recursive: true, force: true }));
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
const tree = path.join(work, 'tree');
const home = path.join(tree, HOME);

function run(command, args, cwd = work) {
  // The packaged Node comes first, since V8 rejects a code cache that another version made.
  const env = { ...process.env, PATH: `${home}/bin:${process.env.PATH}` };
  // The flags that made the cache must match too.
  delete env.NODE_OPTIONS;
  try {
    return execFileSync(command, args, { cwd, env, encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'] }).trim();
  } catch (error) {
    const missing = `${command} is not installed. The package is built on Debian or a system derived from it.`;
    console.error(error.code === 'ENOENT' ? missing : `${error.stdout}\n${error.message}`);
    process.exit(1);
  }
}

function put(name, content, mode = 0o644) {
  fs.mkdirSync(path.dirname(path.join(tree, name)), { recursive: true });
  fs.writeFileSync(path.join(tree, name), content, { mode });
}

function copy(from, names, to) {
  for (const name of names) fs.cpSync(path.join(from, name), path.join(to, name), { recursive: true });
}

const gzip = (text) => gzipSync(text, { level: 9 });

/** Returns its version. */
function addNode() {
  const archive = run('npm', ['pack', '--loglevel=error', NODE_PACKAGE]);
  fs.mkdirSync(home, { recursive: true });
  run('tar', ['-xf', archive, '-C', home, '--strip-components=1', 'package/bin/node']);
  put(`${HOME}/bin/LICENSE`, `${run('tar', ['-xOf', archive, 'package/LICENSE'])}\n`);
  return run(`${home}/bin/node`, ['--version']);
}

/** Adds what the npm package holds, and its dependencies. */
function addServer() {
  const source = path.join(work, 'source');
  copy(PROJECT, ['package.json', 'package-lock.json', 'tsconfig.json', 'scripts/build', 'src', 'extensions'], source);
  const quietly = ['--ignore-scripts', '--no-audit', '--no-fund', '--prefer-offline', '--loglevel=error'];
  run('npm', ['ci', '--include=dev', ...quietly], source);
  run('node', ['scripts/build/main.js'], source);
  run('npm', ['prune', '--omit=dev', ...quietly], source);
  for (const name of ['dist', 'node_modules']) fs.renameSync(path.join(source, name), path.join(home, name));
  copy(PROJECT, ['package.json', 'README.md', 'LICENSE', ...manifest.files.filter((name) => name !== 'dist')], home);
  // A third of the dependencies' files are of no use at run time.
  const unused = ['.*', '*.map', '*.d.*ts', '*.html', 'test', 'docs'].flatMap((name) => ['-o', '-name', name]).slice(1);
  run('find', [`${home}/node_modules`, '(', ...unused, ')', '-prune', '-exec', 'rm', '-r', '{}', '+']);
  run('find', [home, '-type', 'd', '-empty', '-delete']);
  run('find', [home, '-type', 'f', '-exec', 'chmod', '644', '{}', '+']);
  run('sh', ['-c', 'chmod 755 bin/node etc/ozoned-scripts/*.sh'], home);
}

/** The files of etc/ say where to copy them, which the package has done. */
const installed = (name) => read(PROJECT, 'etc', name).replace(/^# Copy to .*\n/m, '');

function addService() {
  copy(`${HERE}files`, ['.'], tree);
  for (const folder of ['etc/ozoned/conf.d', 'var/lib/ozoned', 'var/log/ozoned']) {
    fs.mkdirSync(path.join(tree, folder), { recursive: true });
  }
  for (const name of fs
    .readdirSync(`${PROJECT}/etc/ozoned-scripts`)
    .map((one) => `ozoned-scripts/${one}`)
    .concat('ozoned.service')) {
    if (!/\.(service|socket)$/.test(name)) continue;
    const unit = installed(name)
      .replaceAll('/usr/bin/env ozoned', '/usr/bin/ozoned')
      .replaceAll('=/etc/ozoned-scripts/', `=/${HOME}/etc/ozoned-scripts/`)
      .replaceAll('@SERVER@', 'ozoned');
    put(`usr/lib/systemd/system/${path.basename(name)}`, unit);
  }
  put('etc/ozoned-scripts/php-fpm.conf', installed('ozoned-scripts/php-fpm.conf'));
  put('etc/logrotate.d/ozoned', installed('ozoned.logrotate'));
}

function addDocumentation(version, nodeVersion, date) {
  for (const page of manifest.man) {
    put(`usr/share/man/man${page.at(-1)}/${path.basename(page)}.gz`, gzip(read(PROJECT, page)));
  }
  const help = (...command) => run('node', [`${home}/dist/src/cli/main.js`, ...command, '--help']);
  put('usr/share/bash-completion/completions/ozoned', bashCompletion(help));
  const others = `Node.js and the npm packages have their own licences, in /${HOME}/bin/LICENSE,
/${HOME}/dist/bundle/LICENSES.txt and each folder of /${HOME}/node_modules.`;
  put('usr/share/doc/ozoned/copyright', `${read(PROJECT, 'LICENSE')}\n${others}\n`);
  const signature = ` -- ${MAINTAINER}  ${date.toUTCString().replace('GMT', '+0000')}`;
  const changes = `ozoned (${version}) unstable; urgency=medium\n\n  * Built with Node.js ${nodeVersion}.\n\n${signature}\n`;
  put('usr/share/doc/ozoned/changelog.gz', gzip(changes));
  fs.symlinkSync('../../../lib/ozoned/docs', `${tree}/usr/share/doc/ozoned/manual`);
}

function addControl(fields) {
  const files = run('find', ['.', '-type', 'f', '-printf', '%P\n'], tree).split('\n').sort();
  const isConfiguration = (name) => name.startsWith('etc/');
  const lines = (names, line) => names.map((name) => `${line(name)}\n`).join('');
  const md5 = (name) =>
    createHash('md5')
      .update(fs.readFileSync(path.join(tree, name)))
      .digest('hex');
  const all = { ...fields, SIZE: Number.parseInt(run('du', ['-sk', '--apparent-size', tree]), 10) };
  put(
    'DEBIAN/control',
    read(HERE, 'control/control').replace(/@(\w+)@/g, (_, name) => all[name]),
  );
  put(
    'DEBIAN/conffiles',
    lines(files.filter(isConfiguration), (name) => `/${name}`),
  );
  put(
    'DEBIAN/md5sums',
    lines(
      files.filter((name) => !isConfiguration(name)),
      (name) => `${md5(name)}  ${name}`,
    ),
  );
  for (const name of ['postinst', 'prerm', 'postrm']) put(`DEBIAN/${name}`, read(HERE, 'control', name), 0o755);
}

const architecture = run('dpkg', ['--print-architecture']);
const file = path.resolve(process.argv[2] ?? '.', `ozoned_${manifest.version}_${architecture}.deb`);
const date = new Date();
// With the time in its version, each build is an upgrade to apt, even if only Node has changed.
const version = `${manifest.version.replaceAll('-', '~')}+${date.toISOString().replace(/\D/g, '').slice(0, 14)}`;

const nodeVersion = addNode();
console.log(`Building ozoned ${version} with Node.js ${nodeVersion}`);
addServer();
addService();
addDocumentation(version, nodeVersion, date);
// A clone has the modes of its owner's umask.
run('chmod', ['-R', 'u=rwX,go=rX', tree]);
addControl({ VERSION: version, ARCHITECTURE: architecture, MAINTAINER, NODE: nodeVersion });
// xz would take minutes, and Debian 11 cannot read zstd.
run('dpkg-deb', ['--root-owner-group', '-Zgzip', '-z4', '--build', tree, file]);
console.log(`Wrote ${file}`);
