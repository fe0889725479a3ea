// Writes what follows from the declarations in dist/. `npm run generate` builds before this, and again after it to
// compile the new catalog. The catalog is plain data that no declaration imports, so a stale one builds too.
import fs from 'node:fs';
import { generatedFiles, ROOT, read } from './files.js';

for (const [file, text] of await generatedFiles()) {
  if (read(file) === text) continue;
  fs.writeFileSync(new URL(file, ROOT), text);
  console.log(`wrote ${file}`);
}
