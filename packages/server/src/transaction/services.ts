import type { Limits } from '../base/limits.js';
import type { Monitor } from '../base/monitor.js';
import type { CodeRegistry } from '../code/registry.js';
import type { Catalogs } from '../indexes/catalog.js';
import type { Runner } from '../runner/runner.js';
import type { Store } from '../store/store.js';

/** What the layers from here up work with. */
export interface Services {
  readonly limits: Limits;
  readonly monitor: Monitor;
  readonly store: Store;
  readonly code: CodeRegistry;
  readonly runner: Runner;
  readonly catalogs: Catalogs;
}
