// npm run abuse -- [connections] [users] [listings] [supervisor] [mounts]
// Mistreats a server of its own on loopback. Needs Linux, wrk, and a limit of 12,000 open files;
// for mounts, also root and bindfs.
import { finish } from '../harness.js';

const PARTS = ['connections', 'users', 'listings', 'supervisor', 'mounts'];
const chosen = process.argv.length > 2 ? process.argv.slice(2) : PARTS;
if (!chosen.every((part) => PARTS.includes(part))) {
  console.error(`choose from ${PARTS.join(', ')}`);
  process.exit(2);
}
for (const part of chosen) await import(`./${part}.js`);
finish();
