// The results as Markdown.
import fs from 'node:fs';
import os from 'node:os';
import { median, run } from '../harness.js';
import { runtime } from './servers.js';

export const whole = (number) => Math.round(number).toLocaleString('en');
const fine = (number) => number.toFixed(number < 10 ? 2 : 1);

export const TABLE_HEAD = `| Work | Server | Requests/s | p99, ms | Peak MB | ozoned ÷ this (range) |
| --- | --- | --: | --: | --: | --: |`;

/** The servers that the manual compares ozoned with. */
const MAIN_PEERS = ['bare Node', 'nginx', 'Caddy'];

const row = (cells) => `| ${cells.join(' | ')} |`;
const ratioCell = (ratios) => `${fine(median(ratios))} (${fine(Math.min(...ratios))}–${fine(Math.max(...ratios))})`;

/** With `besideSummary`, leaves out the ratios that `summaryTable` has. */
export function tableRows(title, results, { besideSummary = false } = {}) {
  const rows = results.map(({ name, rate, p99, mb, failed, ratios }, index) =>
    row([
      index === 0 ? title : '',
      failed > 0 ? `${name} (${whole(failed)} failed)` : name,
      whole(rate),
      fine(p99),
      whole(mb),
      index === 0 || (besideSummary && MAIN_PEERS.includes(name)) ? '' : ratioCell(ratios),
    ]),
  );
  return rows.join('\n');
}

/** A row for each workload that one of the main peers ran. */
export function summaryTable(measured) {
  const rows = measured.flatMap(({ title, results }) => {
    const peers = MAIN_PEERS.map((peer) => results.find(({ name }) => name === peer));
    return peers.some(Boolean) ? [[title, ...peers.map((peer) => (peer ? ratioCell(peer.ratios) : ''))]] : [];
  });
  const head = ['Work', ...MAIN_PEERS.map((peer) => `ozoned ÷ ${peer}`)];
  return [head, ['---', ...MAIN_PEERS.map(() => '--:')], ...rows].map(row).join('\n');
}

export function loadTimeLine({ few, many }) {
  return `1,000 hosts load in ${whole(few)} ms and 10,000 in ${whole(many)} ms: ${(many / few).toFixed(1)} times as long.`;
}

/** Starts to count steal time, in which the host of a virtual machine runs others. Returns the function that reports it. */
export function countSteal() {
  const ticks = () => fs.readFileSync('/proc/stat', 'utf8').split(/\s+/, 9).slice(1).map(Number);
  const before = ticks();
  return () => {
    const spent = ticks().map((count, index) => count - before[index]);
    return `Steal time was ${((100 * spent.at(-1)) / spent.reduce((sum, count) => sum + count)).toFixed(1)}%.`;
  };
}

export async function setting({ rounds, seconds }) {
  const packages = ['nginx', 'caddy', 'apache2-bin', 'ocsigenserver', 'wrk', 'nghttp2-client'];
  const versions = await run('dpkg-query', [
    '-W',
    '-f',
    `\${Package} \${source:Upstream-Version}, `,
    ...packages,
  ]).catch(() => '');
  const node = (await run(runtime.node, ['-p', 'process.versions.node'])).trim();
  const machine = `${os.cpus().length} cores of ${os.cpus()[0].model}, Linux ${os.release().split('-')[0]}`;
  return `Medians of ${rounds} rounds of ${seconds} s on ${machine}, with ${versions}Node.js ${node}.`;
}
