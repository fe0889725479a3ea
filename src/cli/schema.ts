import { Console } from 'node:console';
import { ConfigError, formatWarning } from '../base/diagnostics/problem.js';
import { findAccount, isRoot } from '../config/account.js';
import { readConfiguration } from '../config/configuration.js';
import { importBuiltIns } from '../config/loader/built-ins.js';
import { loadExtensions } from '../config/loader/load-extensions.js';
import { schemaOf } from '../config/schema/schema.js';
import { dropPrivileges } from '../process/worker/drop-privileges.js';

export async function builtInSchema(): Promise<string> {
  return schemaOf({ builtIns: await importBuiltIns() });
}

export async function printSchema(config: string | undefined): Promise<void> {
  // What an extension prints while it is imported must not end up in the schema.
  globalThis.console = new Console(process.stderr);
  process.stdout.write(config === undefined ? await builtInSchema() : await schemaFor(config));
}

/** Imports the file's extensions but compiles no host, since the schema is wanted most while the file has errors. */
async function schemaFor(file: string): Promise<string> {
  const builtIns = await importBuiltIns();
  const configuration = readConfiguration({ file });
  const { loads, hosts, problems } = configuration;
  const isUnreadable = problems.length > 0 && loads.length === 0 && hosts.length === 0;
  if (isUnreadable) throw new ConfigError(problems);
  if (isRoot()) await dropPrivileges(await findAccount(configuration), configuration);
  const { extensions, problems: failures } = await loadExtensions(configuration, []);
  if (failures.length > 0) throw new ConfigError(failures);
  // One of these may have kept an included file's extensions out of the schema.
  for (const problem of problems) console.error(`${formatWarning(problem)}\n`);
  const used = new Set([...extensions.values()].flat());
  const hasIgnoredChildren = loads.some((element) => element.children.length > 0 && !used.has(element));
  return schemaOf({ builtIns, loaded: [...extensions.keys()], hasIgnoredChildren });
}
