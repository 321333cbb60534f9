// One client's end of a watched view.
import { SojournError } from '@sojourn/serializer';
import type { ViewCall, ViewRun } from '../../engine/view-runner.js';
import type { ResponseStream } from '../../query/requester.js';
import type { SignIn } from '../../rules/sign-in.js';
import { refuseImpurity } from '../change-filter.js';
import type { LiveServices } from '../live.js';
import { ResultSender } from '../result-sender.js';

export interface ViewRequest {
  readonly call: ViewCall;
  readonly signIn: SignIn | undefined;
  /** Resolves once the client's earlier calls on the map are durable. */
  afterCalls(map: string): Promise<void>;
}

/** Ends only by throwing: when the client closes it, or with what went wrong. */
export async function runView(
  services: LiveServices,
  { call, signIn, afterCalls }: ViewRequest,
  stream: ResponseStream,
): Promise<never> {
  refuseImpurity([call.visitor]);
  const watch = new ViewWatch(services, call, signIn, stream);
  const maps = [...new Set(call.maps)];
  stream.catchUp = async (headOf) => {
    await Promise.all(maps.map(headOf));
    await watch.catchUp();
  };
  await Promise.all(maps.map(afterCalls));
  if (maps.length > 1) await services.store.checkGroup(maps);
  for (;;) {
    await signIn?.confirm();
    await watch.followWhileVisible();
  }
}

class ViewWatch {
  readonly #services: LiveServices;
  readonly #call: ViewCall;
  readonly #signIn: SignIn | undefined;
  readonly #stream: ResponseStream;
  readonly #sender: ResultSender;
  /** They wait for a result of a moment after they came. */
  readonly #waiting: (() => void)[] = [];
  #shown: ViewRun | undefined;
  #error: SojournError | undefined;
  #isAwake = true;
  #resume: (() => void) | undefined;

  constructor(
    services: LiveServices,
    call: ViewCall,
    signIn: SignIn | undefined,
    stream: ResponseStream,
  ) {
    this.#services = services;
    this.#call = call;
    this.#signIn = signIn;
    this.#stream = stream;
    this.#sender = new ResultSender(stream);
  }

  async catchUp(): Promise<void> {
    await new Promise<void>((resolve) => {
      this.#waiting.push(resolve);
      this.#wake();
    });
    await this.#sender.flushed();
  }

  /** Shows the runs of one shared view, until the user may see other entries. */
  async followWhileVisible(): Promise<void> {
    const [signIn, { quota, signal }] = [this.#signIn, this.#stream];
    const { views, crowd } = this.#services;
    signal.throwIfAborted();
    const [view, leave] = views.join(this.#call, {
      quota,
      policies: signIn,
      wake: this.#wake,
    });
    let isVisible = true;
    const stops = this.#call.maps.map((map) =>
      signIn?.onVisibilityChange(map, signIn.policyOf(map).visibility, () => {
        isVisible = false;
        this.#wake();
      }),
    );
    let hasLeft = false;
    // A view that nobody watches must stop at once, also in the middle of a run.
    const end = (): void => {
      if (!hasLeft) leave();
      hasLeft = true;
      this.#wake();
    };
    signal.addEventListener('abort', end);
    try {
      for (let isFirst = true; isVisible; isFirst = false) {
        this.#isAwake = false;
        const waiting = this.#waiting.length;
        if (isFirst || waiting > 0) {
          await view.kept.sync();
          // A user who keeps catching up must not lift the limit on how often their views run.
          await view.kept.settle(isFirst || signIn === undefined ? 'at once' : 'after its rest');
        }
        const run = view.latest;
        // The run may hold what was written after a change of the user's facts.
        if (run !== this.#shown) await signIn?.confirm();
        signal.throwIfAborted();
        if (this.#error !== undefined) throw this.#error;
        if (!isVisible) return;
        if (run !== undefined && run !== this.#shown) await crowd.slice.run(() => this.#show(run));
        for (const resolve of this.#waiting.splice(0, waiting)) resolve();
        if (!this.#isAwake) await this.#sleep();
      }
    } finally {
      signal.removeEventListener('abort', end);
      for (const stop of stops) stop?.();
      end();
    }
  }

  #sleep(): Promise<void> {
    return new Promise((resolve) => {
      this.#resume = resolve;
    });
  }

  readonly #wake = (error?: SojournError): void => {
    this.#error ??= error;
    this.#isAwake = true;
    this.#resume?.();
  };

  #show(run: ViewRun): void {
    const { result, logs } = run;
    const before = this.#shown?.result;
    this.#shown = run;
    // A write to a hidden entry may cause a run, and the lines of that run must not tell the user of it.
    const isRepeat =
      this.#signIn &&
      before instanceof Uint8Array &&
      result instanceof Uint8Array &&
      Buffer.compare(before, result) === 0;
    if (logs !== null && !isRepeat) this.#stream.print(logs);
    if (result instanceof SojournError) throw result;
    this.#sender.send(result);
  }
}
