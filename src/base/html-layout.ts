/** The look of the pages that the server writes itself. They load nothing from elsewhere and run no script. */

const STYLE = `:root{color-scheme:light dark;--text:#1c2430;--soft:#5b6675;--rule:#dfe4ea;--tint:#f1f5f9;--link:#0b62c4}
@media(prefers-color-scheme:dark){:root{--text:#e4e9f0;--soft:#9aa6b5;--rule:#2c3542;--tint:#1c232d;--link:#7db7ff;background:#12171e}}
body{font:1rem/1.5 system-ui,sans-serif;color:var(--text);max-width:56rem;margin:0 auto;padding:2rem 1rem}
h1{font-size:1.4rem;overflow-wrap:anywhere}a{color:var(--link);text-decoration:none}a:hover{text-decoration:underline}
.soft{color:var(--soft)}`;

const ENTITIES: Readonly<Record<string, string>> = { '&': 'amp', '<': 'lt', '>': 'gt', '"': 'quot', "'": '#39' };

export const PAGE_HEADERS = { 'content-type': 'text/html; charset=utf-8' } as const;

export const PAGE_END = '</main></body></html>\n';

/** Makes text safe inside an element or a quoted attribute. */
export function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, (character) => `&${ENTITIES[character]};`);
}

export function pageStart(title: string, style: string): string {
  return `<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width,initial-scale=1">
<title>${escapeHtml(title)}</title>
<style>${STYLE}\n${style}</style></head>
<body><main>`;
}
