// The results as an SVG: a panel for each workload, with bars scaled to its fastest server.
import { whole } from './report.js';

const PANEL = 440;
const LABEL = 120;
const BAR = 240;
const ROW = 20;

const STYLE = `text{font:13px system-ui,sans-serif;fill:#1f2937}.title{font-weight:600}
rect{fill:#b6bfcc}.ours{fill:#2563eb}.page{fill:#fff}
@media(prefers-color-scheme:dark){text{fill:#e5e7eb}rect{fill:#566070}.ours{fill:#60a5fa}.page{fill:#111827}}`;

function panel({ title, results }, x, y) {
  const sorted = results.toSorted((a, b) => b.rate - a.rate);
  const bars = sorted.map(({ name, rate }, index) => {
    const top = 10 + index * ROW;
    const width = Math.max(1, Math.round((BAR * rate) / sorted[0].rate));
    return `<text x="${LABEL - 8}" y="${top + 12}" text-anchor="end">${name}</text>
<rect${name === 'ozoned' ? ' class="ours"' : ''} x="${LABEL}" y="${top}" width="${width}" height="15" rx="2"/>
<text x="${LABEL + width + 6}" y="${top + 12}">${whole(rate)}</text>`;
  });
  return `<g transform="translate(${x} ${y})"><text class="title">${title}</text>\n${bars.join('\n')}</g>`;
}

export function chart(workloads) {
  const panels = [];
  let y = 60;
  for (let index = 0; index < workloads.length; index += 2) {
    const pair = workloads.slice(index, index + 2);
    panels.push(...pair.map((one, column) => panel(one, 16 + column * PANEL, y)));
    y += 45 + ROW * Math.max(...pair.map(({ results }) => results.length));
  }
  const heading = 'Requests a second on one core. Longer is better; each panel has its own scale.';
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${2 * PANEL} ${y - 20}" role="img">
<title>${heading}</title><style>${STYLE}</style>
<rect class="page" width="100%" height="100%"/><text x="16" y="26">${heading}</text>
${panels.join('\n')}
</svg>\n`;
}
