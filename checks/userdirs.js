// <userdirs> for real accounts, with the server dropping root. Runs every module in checks/userdirs/, or those named:
//   node checks/userdirs.js doctor
// Needs root, php-fpm, fcgiwrap, htpasswd (apache2-utils), setfacl (acl), systemd, ps, chromium, pebble, curl and
// apache2-bin; login.js names its own.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { finish } from '../bench/harness.js';

if (process.getuid() !== 0) {
  console.log('skipped: only root can run programs under several accounts');
  process.exit(0);
}

const modules = fs.readdirSync(new URL('userdirs/', import.meta.url)).map((file) => file.replace(/\.js$/, ''));
const chosen = process.argv.length > 2 ? process.argv.slice(2) : modules;
for (const name of chosen) assert.ok(modules.includes(name), `no module "${name}"; there are ${modules.join(', ')}`);

process.umask(0o022);
const { publish, USERS } = await import('./support/shared-host.js');
for (const name of chosen) {
  for (const user of USERS) await publish(user);
  await import(`./userdirs/${name}.js`);
}
finish();
