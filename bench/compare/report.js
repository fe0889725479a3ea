// The results as Markdown.
import os from 'node:os';
import { median, run } from '../harness.js';

export const whole = (number) => Math.round(number).toLocaleString('en');
const fine = (number) => number.toFixed(number < 10 ? 2 : 1);

export const TABLE_HEAD = `| Work | Server | Requests/s | p99, ms | Peak MB | ozoned ÷ this (range) |
| --- | --- | --: | --: | --: | --: |`;

export function tableRows(title, results) {
  const rows = results.map(({ name, rate, p99, mb, failed, ratios }, index) => {
    const ratio = median(ratios);
    const cells = [
      index === 0 ? title : '',
      failed > 0 ? `${name} (${whole(failed)} failed)` : name,
      whole(rate),
      fine(p99),
      whole(mb),
      index === 0 ? '' : `${fine(ratio)} (${fine(Math.min(...ratios))}–${fine(Math.max(...ratios))})`,
    ];
    return `| ${cells.join(' | ')} |`;
  });
  return rows.join('\n');
}

export function loadTimeLine({ few, many }) {
  return `1,000 hosts load in ${whole(few)} ms and 10,000 in ${whole(many)} ms: ${(many / few).toFixed(1)} times as long.`;
}

export async function setting({ rounds, seconds }) {
  const packages = ['nginx', 'caddy', 'ocsigenserver', 'wrk', 'nghttp2-client'];
  const versions = await run('dpkg-query', [
    '-W',
    '-f',
    `\${Package} \${source:Upstream-Version}, `,
    ...packages,
  ]).catch(() => '');
  const machine = `${os.cpus().length} cores of ${os.cpus()[0].model}, Linux ${os.release().split('-')[0]}`;
  return `Medians of ${rounds} rounds of ${seconds} s on ${machine}, with ${versions}Node.js ${process.versions.node}.`;
}
