import { SojournError } from '@sojourn/serializer';
import { ownLocale, type Packed, SERVER_LOCALE } from '@sojourn/serializer/internal';
import {
  type ClientMessage,
  type Control,
  convertStage,
  convertTerminal,
  encodeFrame,
  isWrite,
  type Request,
  type SharedLimits,
  type Stage,
  Up,
  type WireVisitor,
} from '@sojourn/serializer/protocol';
import type { Draft } from './call.js';
import { CodeTable } from './code-table.js';

const FRAME_BYTES = 1 << 20;

/** A server that has said welcome. */
export interface Peer {
  readonly storeId: string;
  readonly limits: SharedLimits;
  send(frame: Uint8Array): void;
}

/**
 * How the link to a peer ended.
 * - `orderly`: the server acted on nothing that it has not answered.
 * - `temporary`: it refused a token that it may accept later.
 * - `unsendable`: the socket threw at a frame, and would do so again on the next link.
 */
export type Loss = 'orderly' | 'temporary' | 'unsendable' | 'other';

/** No less than `value` takes in a frame. */
export function weigh(value: unknown): number {
  if (typeof value === 'string') return 5 + 3 * value.length;
  if (value instanceof Uint8Array) return 5 + value.length;
  if (!Array.isArray(value)) return 9;
  let bytes = 5;
  for (const item of value) bytes += weigh(item);
  return bytes;
}

/** Turns drafts into the frames of one connection. Requests must come in the order of their ids. */
export class Outbox {
  readonly peer: Peer;
  readonly #codes: CodeTable;
  readonly #lowestWrite: () => number | undefined;
  #messages: ClientMessage[] = [];
  #bytes = 0;
  #hasWrite = false;
  #floor = 0;
  #locale = SERVER_LOCALE;
  /** A process may change its zone, but looking once for each frame is enough. */
  #hasLocale = false;

  /** `lowestWrite` gives the id of the oldest unanswered write. */
  constructor(peer: Peer, lowestWrite: () => number | undefined) {
    this.peer = peer;
    this.#codes = new CodeTable(peer.limits, (message) => this.control(message));
    this.#lowestWrite = lowestWrite;
  }

  control(message: Control): void {
    this.#reserve(weigh(message));
    this.#messages.push(message);
  }

  /** `ageMs` is for a write that an earlier connection carried. Throws if it cannot be sent. */
  request(draft: Draft, ageMs: number | undefined): void {
    const request = this.#withHandles(draft);
    const bytes = weigh(request);
    const { frameBytes } = this.peer.limits;
    if (bytes > frameBytes) {
      throw new SojournError(
        'TOO_LARGE',
        `A call of about ${bytes} bytes is past the limit frameBytes (${frameBytes}), which ` +
          'grows with valueBytes. Declare smaller captures.',
      );
    }
    this.#reserve(bytes);
    if (!this.#hasWrite && isWrite(request[0])) {
      this.#hasWrite = true;
      const floor = this.#lowestWrite() ?? request[1];
      if (floor > this.#floor) this.#messages.push([Up.Floor, floor]);
      this.#floor = floor;
    }
    if (ageMs !== undefined) this.#messages.push([Up.Resent, request[1], ageMs]);
    this.#messages.push(request);
  }

  flush(): void {
    if (this.#messages.length === 0) return;
    this.peer.send(encodeFrame(this.#messages));
    this.#messages = [];
    this.#bytes = 0;
    this.#hasWrite = false;
    this.#hasLocale = false;
  }

  #reserve(bytes: number): void {
    if (this.#bytes + bytes > FRAME_BYTES) this.flush();
    this.#bytes += bytes;
  }

  #withHandles(draft: Draft): Request {
    const id = draft[1];
    switch (draft[0]) {
      case Up.ApplyToKey:
        return [draft[0], id, draft[2], draft[3], this.#visitor(draft[4], id)];
      case Up.UpdateKey: {
        const visitor = this.#visitor(draft[4], id);
        const returning = draft[6] && this.#visitor(draft[6], id);
        if (draft[7])
          return [draft[0], id, draft[2], draft[3], visitor, draft[5], returning, draft[7]];
        return [draft[0], id, draft[2], draft[3], visitor, draft[5], returning];
      }
      case Up.ChangeEach: {
        const updater = draft[6] && this.#visitor(draft[6], id);
        return [draft[0], id, draft[2], draft[3], this.#stages(draft[4], id), draft[5], updater];
      }
      case Up.CreateIndex:
        return [
          draft[0],
          id,
          draft[2],
          draft[3],
          this.#visitor(draft[4], id),
          draft[5],
          draft[6],
          draft[7],
        ];
      case Up.SetTrigger: {
        const [tag, , map, name, maps, argument, trigger, restored] = draft;
        const visitor = this.#visitor(trigger, id);
        if (restored) return [tag, id, map, name, maps, argument, visitor, restored];
        return [tag, id, map, name, maps, argument, visitor];
      }
      case Up.ApplyTo:
      case Up.Update:
      case Up.View:
        return [draft[0], id, draft[2], draft[3], this.#visitor(draft[4], id)];
      case Up.Query:
      case Up.Watch: {
        const terminal = convertTerminal(draft[5], (visitor) => this.#visitor(visitor, id));
        return [draft[0], id, draft[2], draft[3], this.#stages(draft[4], id), terminal];
      }
      case Up.Stream:
        return [draft[0], id, draft[2], draft[3], this.#stages(draft[4], id)];
      case Up.Subscribe:
        return [draft[0], id, draft[2], draft[3], this.#stages(draft[4], id), draft[5], draft[6]];
      default:
        return draft;
    }
  }

  #sendLocale(): void {
    const { timeZone, language } = ownLocale();
    if (timeZone !== this.#locale.timeZone || language !== this.#locale.language)
      this.control([Up.Locale, timeZone, language]);
    this.#locale = { timeZone, language };
    this.#hasLocale = true;
  }

  #stages(stages: Stage<Packed>[], id: number): Stage[] {
    return stages.map((stage) => convertStage(stage, (visitor) => this.#visitor(visitor, id)));
  }

  #visitor({ captures, codes }: Packed, id: number): WireVisitor {
    if (!this.#hasLocale) this.#sendLocale();
    const visitor: WireVisitor = [captures];
    for (const code of codes) visitor.push(this.#codes.handleOf(code, id));
    return visitor;
  }
}
