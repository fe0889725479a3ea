// Writes a list of tables and paragraphs as Markdown or as roff.

const titleOf = ({ relation, owners }) => `${relation} ${owners.join(', ')}`.trim();

/** Applies `inCode` to what stands in backticks, and `inProse` to the rest. */
const mapText = (text, inProse, inCode) =>
  text
    .split('`')
    .map((part, index) => (index % 2 === 0 ? inProse(part) : inCode(part)))
    .join('');

/** Cells are padded as Biome pads them, so that `npm run lint` and the generator agree. */
export function markdown(parts) {
  const cell = (text) =>
    mapText(
      text,
      (prose) => prose.replace(/[<*\\]/g, '\\$&'),
      (code) => `\`${code}\``,
    ).replaceAll('|', '\\|');
  const blocks = parts.map((part) => {
    if (typeof part === 'string') return part;
    const hasDefaults = part.rows.some(({ fallback }) => fallback);
    const [head, ...rows] = [{ name: titleOf(part), fallback: 'Default', text: 'Meaning' }, ...part.rows].map(
      ({ name, fallback, text }) => [name, ...(hasDefaults ? [fallback] : []), text].map(cell),
    );
    const widths = head.map((_, column) => Math.max(...[head, ...rows].map((cells) => cells[column].length)));
    return [head, widths.map((width) => '-'.repeat(width)), ...rows]
      .map((cells) => `| ${cells.map((text, column) => text.padEnd(widths[column])).join(' | ')} |`)
      .join('\n');
  });
  return `\n${blocks.join('\n\n')}\n\n`;
}

const ROFF_ESCAPES = { '\\': '\\e', '-': '\\-', '~': '\\(ti', '^': '\\(ha' };

export function roff(parts) {
  const escaped = (text, characters) => text.replace(characters, (character) => ROFF_ESCAPES[character]);
  const line = (text) =>
    mapText(
      text,
      (prose) => escaped(prose, /[\\~^]/g),
      (code) => `\\fB${escaped(code, /[\\~^-]/g)}\\fR`,
    ).replace(/^[.']/, '\\&$&');
  const item = ({ name, fallback, text }) => [
    '.TP',
    line(name),
    line(text),
    ...(fallback ? [fallback === 'required' ? 'Required.' : line(`Default: ${fallback}.`)] : []),
  ];
  const lines = parts.flatMap((part) => {
    if (typeof part === 'string') return ['.PP', line(part)];
    const title = line(`${titleOf(part).replace('Attribute of', 'Attributes of')}:`);
    return [...(part.owners.length > 0 ? ['.PP', title] : []), ...part.rows.flatMap(item)];
  });
  return `${lines.join('\n')}\n`;
}
