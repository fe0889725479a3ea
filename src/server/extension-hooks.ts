import type { Extension } from '../api/extension.js';
import { type CompiledHook, type HookTable, hookTable, listHooks, POINTS } from '../chain/hook-table.js';
import { messageOf, type Problem, problemsOf } from '../diagnostics/problem.js';
import type { LoadedExtensions } from '../loader/load-extensions.js';

export function gatherHooks(extensions: LoadedExtensions['extensions'], problems: Problem[]): CompiledHook[] {
  return [...extensions].flatMap(([{ name, hooks }, [element]]) => {
    try {
      return listHooks(hooks, POINTS, { extension: name, position: element?.position });
    } catch (error) {
      problems.push({ message: `cannot load ${name}: ${messageOf(error)}`, position: element?.position });
      return [];
    }
  });
}

/** An empty table, and a problem, if the hooks form a cycle. */
export function tableOf(hooks: readonly CompiledHook[], problems: Problem[]): HookTable {
  try {
    return hookTable(hooks);
  } catch (error) {
    problems.push(...problemsOf(error));
    return {};
  }
}

export function unknownNames(hooks: readonly CompiledHook[], extensions: readonly Extension[]): Problem[] {
  return hooks.flatMap(({ extension, point, position, before, after }) =>
    [...before, ...after]
      .filter((name) => !extensions.some((loaded) => loaded.name === name))
      .map((name) => ({ message: `${point} of ${extension} is ordered by "${name}", which is not loaded`, position })),
  );
}
