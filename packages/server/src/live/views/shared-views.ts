// Watched views. Those with the same function, captures and maps share their runs, if their callers
// may see the same entries.
import { SojournError } from '@sojourn/serializer';
import { tooMany } from '../../base/errors.js';
import { required } from '../../base/invariant.js';
import type { ViewCall, ViewRun } from '../../engine/view-runner.js';
import { fingerprint } from '../../query/query.js';
import type { PolicySource } from '../../rules/policies.js';
import type { Quota } from '../../sandbox/quota.js';
import { KeptView, type ViewServices } from './kept-view.js';

/** About what is kept for a view, for one of its keys and for one of its spans, beside their text. */
const [VIEW_BYTES, KEY_BYTES, SPAN_BYTES] = [4096, 128, 512];
const [USER_SHARE, ALL_USERS_SHARE] = [1 / 16, 0.9];
const WAY_OUT = 'Close some, or let them read and return less.';

export interface Viewer {
  readonly quota: Quota;
  /** Of a signed-in user. */
  readonly policies: PolicySource | undefined;
  /** The view has run, or has ended with this error. */
  wake(error?: SojournError): void;
}

export interface SharedView {
  readonly kept: KeptView;
  /** Undefined until the first run has ended. */
  latest: ViewRun | undefined;
}

interface Entry extends SharedView {
  /** Each with the bytes that its account is charged. */
  readonly viewers: Map<Viewer, number>;
  bytes: number;
}

function weigh({ result, readings }: ViewRun): number {
  let bytes = VIEW_BYTES + (result instanceof SojournError ? 0 : result.length);
  for (const { reads } of readings) {
    for (const key of reads.keys) bytes += KEY_BYTES + key.length;
    for (const { span } of reads.spans) bytes += SPAN_BYTES + 3 * span.gte.length;
  }
  return bytes;
}

export class SharedViews {
  readonly #services: ViewServices;
  readonly #byId = new Map<string, Entry>();
  readonly #bytesOfUsers = new WeakMap<Quota, number>();
  #bytes = 0;

  constructor(services: ViewServices) {
    const { monitor } = services;
    this.#services = services;
    monitor.gauge('views', 'Watched views. Equal ones count once.', () => this.#byId.size);
    monitor.gauge('view_bytes', 'What the watched views hold.', () => this.#bytes);
  }

  /** Gives the view, and the way to leave it. */
  join(call: ViewCall, viewer: Viewer): [SharedView, () => void] {
    const visibilities = call.maps.map((map) => viewer.policies?.policyOf(map).visibility);
    const id = fingerprint([call, call.visitor.locale, visibilities]);
    const entry = this.#byId.get(id) ?? this.#start(call, viewer);
    this.#byId.set(id, entry);
    entry.viewers.set(viewer, 0);
    this.#charge(entry, viewer, entry.bytes);
    const leave = (): void => {
      this.#charge(entry, viewer, 0);
      entry.viewers.delete(viewer);
      if (entry.viewers.size > 0) return;
      this.#byId.delete(id);
      this.#bytes -= entry.bytes;
      entry.kept.close();
    };
    return [entry, leave];
  }

  #start(call: ViewCall, { quota, policies }: Viewer): Entry {
    const { limits } = this.#services;
    const wakeAll = (error?: SojournError): void => {
      for (const viewer of entry.viewers.keys()) viewer.wake(error);
    };
    const onRun = (run: ViewRun): void => {
      const growth = weigh(run) - entry.bytes;
      entry.bytes += growth;
      this.#bytes += growth;
      entry.latest = run;
      for (const viewer of entry.viewers.keys()) this.#charge(entry, viewer, entry.bytes);
      const isOver = growth > 0 && this.#bytes > limits.viewBytes;
      wakeAll(isOver ? tooMany('watched views', 'viewBytes', limits, WAY_OUT) : undefined);
    };
    // The view keeps these policies, also when those of its first viewer change.
    const own = policies && new Map(call.maps.map((map) => [map, policies.policyOf(map)]));
    const fixed = own && {
      policyOf: (map: string) => required(own.get(map), 'a view reads only its maps'),
    };
    const terms = {
      call,
      quota,
      policies: fixed,
      showsEachState: false,
      onRun,
      onFailure: wakeAll,
    };
    const kept = new KeptView(this.#services, terms);
    const entry: Entry = { kept, latest: undefined, viewers: new Map(), bytes: 0 };
    return entry;
  }

  #charge({ viewers }: Entry, viewer: Viewer, bytes: number): void {
    if (viewer.policies === undefined) return;
    const { limits } = this.#services;
    const growth = bytes - (viewers.get(viewer) ?? 0);
    const total = (this.#bytesOfUsers.get(viewer.quota) ?? 0) + growth;
    viewers.set(viewer, bytes);
    this.#bytesOfUsers.set(viewer.quota, total);
    const fits =
      total <= USER_SHARE * limits.viewBytes && this.#bytes <= ALL_USERS_SHARE * limits.viewBytes;
    if (growth <= 0 || fits) return;
    const wayOut = `One user may have a sixteenth of it, and users leave the last tenth to the back end. ${WAY_OUT}`;
    viewer.wake(tooMany('watched views', 'viewBytes', limits, wayOut));
  }
}
