import { createRequire } from 'node:module';

/**
 * Loads a package's CommonJS build. For the packages that every process needs, use this in place of `import`, which
 * makes Node load a lexer and scan their source, and so costs each process several megabytes.
 */
export const requirePackage: <Exports>(name: string) => Exports = createRequire(import.meta.url);
