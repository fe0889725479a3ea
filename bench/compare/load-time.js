// How the time to load a configuration grows with its hosts. Starting Node is left out, as it would flatter the ratio.
import { median, PROJECT, run, write } from '../harness.js';
import { runtime, SERVER_CORE } from './servers.js';
import { manyHosts } from './workloads.js';

const TIMER = `import { createServer } from ${JSON.stringify(`${PROJECT}dist/src/index.js`)};
  await createServer({ file: '1-hosts.conf' });
  const start = performance.now();
  await createServer({ file: process.argv[2] });
  console.log(performance.now() - start);`;

/** The median milliseconds for 1,000 and for 10,000 hosts, each time in a new process. */
export async function loadTimes(rounds) {
  write({ 'timer.mjs': TIMER });
  for (const count of [1, 1000, 10_000]) {
    const server = `<port>127.0.0.1:0</port><extension name="staticmod"/>${manyHosts(count)}`;
    write({ [`${count}-hosts.conf`]: `<ocsigen><server>${server}</server></ocsigen>` });
  }
  const [command, ...args] = [...SERVER_CORE, runtime.node, 'timer.mjs'];
  const [few, many] = [[], []];
  for (let round = 0; round < rounds; round++) {
    few.push(Number(await run(command, [...args, '1000-hosts.conf'])));
    many.push(Number(await run(command, [...args, '10000-hosts.conf'])));
  }
  return { few: median(few), many: median(many) };
}
