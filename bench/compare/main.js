// npm run bench -- [WORKLOAD...] [--rounds N] [--seconds N] [--only SERVER,...] [--node PATH] [--beside COMMIT] [--write]
// Needs Linux, two cores, and Debian's wrk, nghttp2-client, openssl, nginx-light, caddy,
// apache2-bin, ocsigenserver and libocsigenserver-ocaml-dev.
import fs from 'node:fs';
import path from 'node:path';
import { parseArgs } from 'node:util';
import { PROJECT, run, selfSigned } from '../harness.js';
import { buildOf, packagedNode } from './builds.js';
import { chart } from './chart.js';
import { writeFixtures, writeLargeSite } from './fixtures.js';
import { loadTimes } from './load-time.js';
import { measure } from './measure.js';
import { countSteal, loadTimeLine, setting, summaryTable, TABLE_HEAD, tableRows } from './report.js';
import { runtime } from './servers.js';
import { WORKLOADS } from './workloads.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '7' },
    seconds: { type: 'string', default: '1' },
    only: { type: 'string' },
    node: { type: 'string' },
    beside: { type: 'string', multiple: true, default: [] },
    write: { type: 'boolean' },
  },
});
const options = { rounds: Number(values.rounds), seconds: Number(values.seconds), only: values.only?.split(',') };
const known = [...Object.keys(WORKLOADS), 'load'];
const chosen = positionals.length > 0 ? positionals : known;
const unknown = chosen.find((name) => !known.includes(name));
if (unknown) refuse(`there is no workload "${unknown}"; choose from ${known.join(', ')}`);
if (![options.rounds, options.seconds].every((n) => Number.isInteger(n) && n > 0)) {
  refuse('--rounds and --seconds take whole numbers from 1');
}
if (values.write && (chosen !== known || options.only || options.rounds < 3)) {
  refuse('--write needs every workload and server, and at least three rounds');
}

function refuse(message) {
  console.error(message);
  process.exit(2);
}

async function writeFigures(name, paragraphs) {
  const page = `${PROJECT}${name}`;
  const figures = /(?<=<!-- figures -->\n).*(?=<!-- end of figures -->)/s;
  fs.writeFileSync(
    page,
    fs.readFileSync(page, 'utf8').replace(figures, () => `\n${paragraphs.join('\n\n')}\n\n`),
  );
  await run(`${PROJECT}node_modules/.bin/biome`, ['format', '--write', page], { cwd: PROJECT });
}

runtime.node = values.node ? path.resolve(process.env.INIT_CWD ?? '', values.node) : await packagedNode();
options.beside = {};
for (const commit of values.beside) options.beside[commit] = await buildOf(commit);
writeFixtures();
if (chosen.includes('site')) writeLargeSite();
await selfSigned();
// The disk's write-back would otherwise fall into the first rounds.
await run('sync', ['-f', '.']);
const conditions = await setting(options);
console.log(`${conditions}\n\n${TABLE_HEAD}`);
const measured = [];
const reportSteal = countSteal();
for (const workload of chosen.flatMap((name) => WORKLOADS[name] ?? [])) {
  const results = await measure(workload, options);
  // The manual has this commit's figures alone.
  measured.push({ title: workload.title, results: results.filter(({ name }) => !(name in options.beside)) });
  console.log(tableRows(workload.title, results));
}
const loadTime = chosen.includes('load') && loadTimeLine(await loadTimes(options.rounds));
if (loadTime) console.log(`\n${loadTime}`);
const steal = reportSteal();
console.log(`\n${steal}`);

if (values.write) {
  const rows = measured.map(({ title, results }) => tableRows(title, results, { besideSummary: true }));
  await writeFigures('docs/performance.md', [`${conditions} ${steal}`, summaryTable(measured)]);
  await writeFigures('bench/README.md', [[TABLE_HEAD, ...rows].join('\n'), loadTime]);
  fs.writeFileSync(`${PROJECT}docs/performance.svg`, chart(measured));
}
process.exit(measured.some(({ results }) => results[0].failed > 0) ? 1 : 0);
