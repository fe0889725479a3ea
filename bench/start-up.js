// `node bench/start-up.js [ROUNDS]`, after a build: how many times as long as bare Node `ozoned check` takes.
// Fails above the target. It goes by processor time, which other programs disturb less than the clock. Needs bash.
import { MAIN, median, PROJECT, root, run } from './harness.js';

const TARGET = 3.5;
const rounds = Number(process.argv[2] ?? 15);
if (!(rounds >= 1)) throw new Error(`expected a number of rounds, not "${process.argv[2]}"`);

// Reading more authorities would add the same time to both sides, and flatter the ratio.
delete process.env.NODE_EXTRA_CA_CERTS;

async function time(cwd, args) {
  const script = 'TIMEFORMAT="%3R %3U %3S"; { time "$@" >/dev/null 2>&3; } 3>&2 2>&1';
  const env = { ...process.env, LC_ALL: 'C' };
  const output = await run('bash', ['-c', script, 'bash', process.execPath, ...args], { cwd, env });
  const [clock, user, system] = output.split(' ').map((seconds) => seconds * 1000);
  return { clock, processor: user + system };
}

await run(process.execPath, [MAIN, 'init', 'starter']);
const commands = [
  { title: 'node -e 0', cwd: root, args: ['-e', '0'], times: [] },
  { title: 'check, starter', cwd: `${root}/starter`, args: [MAIN, 'check'], times: [] },
  { title: 'check, etc/ozoned.conf', cwd: PROJECT, args: [MAIN, 'check', '-c', 'etc/ozoned.conf'], times: [] },
];
for (let round = 0; round < rounds; round++) {
  for (const { cwd, args, times } of commands) times.push(await time(cwd, args));
}

const typical = ({ times }, kind) => median(times.map((one) => one[kind]));
const ratio = (command, kind) => typical(command, kind) / typical(commands[0], kind);
for (const command of commands) {
  const show = (kind) => `${kind} ${typical(command, kind).toFixed(0)} ms (${ratio(command, kind).toFixed(2)} times)`;
  console.log(`${command.title.padEnd(24)}${show('processor')}, ${show('clock')}`);
}
if (commands.some((command) => ratio(command, 'processor') > TARGET)) {
  console.error(`The target is ${TARGET} times.`);
  process.exitCode = 1;
}
