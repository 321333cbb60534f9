import { quote } from '../../base/escape.js';
import { LineError } from '../failure.js';
import { MAX_DEPTH, parseJson } from '../input/json.js';
import { JsonLexer, type Role, SPACES } from './json-lexer.js';

/** Far longer than a name that anyone would put in a path. */
const MAX_NAME_LENGTH = 4096;
const MAX_FOUND_ARRAYS = 1000;

/** An object or an array that is open. */
export interface Container {
  isArray: boolean;
  line: number;
  /** How many values have started in it, and how many of those are objects. */
  values: number;
  objects: number;
  /** What it takes next. A `word` is a number or a literal that is under way. */
  expects: 'name' | 'colon' | 'value' | 'word' | 'comma';
  /** The latest name of an object, as it is written. */
  name: string;
}

const EXPECTED: Record<Container['expects'], string> = {
  name: 'a name in double quotes',
  colon: 'a colon',
  value: 'a value',
  word: 'a comma or a closing bracket',
  comma: 'a comma or a closing bracket',
};

function stepInto({ isArray, values, name, line }: Container): string {
  if (isArray) return String(values - 1);
  const isEscaped = name.includes('\\') && name.length < MAX_NAME_LENGTH;
  return isEscaped ? (parseJson(name, line) as string) : name.slice(1, -1);
}

/** Follows and checks the nesting of JSON documents of any size, and holds none of their values. */
export class JsonOutline {
  readonly open: Container[] = [];

  /** The dotted path of the innermost open container. */
  get path(): string {
    return this.open.slice(0, -1).map(stepInto).join('.');
  }

  /** Returns the container that `character` opens or closes, if any. */
  next(character: string, role: Role, line: number): Container | undefined {
    const inner = this.open.at(-1);
    if (role === 'string') {
      if (character === '\n') throw new LineError(line - 1, 'a string is not closed on its line.');
      if (inner?.expects === 'colon' && inner.name.length < MAX_NAME_LENGTH)
        inner.name += character;
    } else if (role === 'comment' || SPACES.includes(character)) {
      if (inner?.expects === 'word') inner.expects = 'comma';
    } else if (inner) return this.#inside(inner, character, line);
    else if (character === '{' || character === '[') return this.#begin(character, line);
    else if (character !== ',') {
      throw new LineError(line, `a JSON document cannot start with ${quote(character)}.`);
    }
    return undefined;
  }

  end(line: number): void {
    const inner = this.open.at(-1);
    if (!inner) return;
    const [kind, bracket] = inner.isArray ? ['array', ']'] : ['object', '}'];
    const reason = `the ${kind} of line ${inner.line} has no closing ${bracket}`;
    throw new LineError(line, `${reason}. Is the file cut off?`);
  }

  #inside(inner: Container, character: string, line: number): Container | undefined {
    const { isArray, expects } = inner;
    const isAfterValue = expects === 'word' || expects === 'comma';
    const first = isArray ? 'value' : 'name';
    const isWord = !'{}[]:,"'.includes(character);
    if (isWord && expects === 'word') return undefined;
    if (character === (isArray ? ']' : '}') && (isAfterValue || expects === first)) {
      return this.open.pop();
    }
    if (character === ',' && isAfterValue) inner.expects = first;
    else if (character === ':' && expects === 'colon') inner.expects = 'value';
    else if (character === '"' && expects === 'name') {
      inner.name = character;
      inner.expects = 'colon';
    } else if (expects === 'value' && (isWord || '{["'.includes(character))) {
      inner.values++;
      inner.expects = isWord ? 'word' : 'comma';
      if (character === '{') inner.objects++;
      if (character === '{' || character === '[') return this.#begin(character, line);
    } else throw new LineError(line, `${EXPECTED[expects]} should come here.`);
    return undefined;
  }

  #begin(bracket: string, line: number): Container {
    const isArray = bracket === '[';
    const expects = isArray ? 'value' : 'name';
    const container: Container = { isArray, line, values: 0, objects: 0, expects, name: '' };
    if (this.open.push(container) > MAX_DEPTH) {
      throw new LineError(line, 'the value is nested too deeply.');
    }
    return container;
  }
}

/**
 * The arrays of objects inside the first document, if that is an object. An array with several
 * elements is not looked into: what they hold is part of a record.
 */
export async function arraysOfObjects(
  text: AsyncIterable<string>,
): Promise<{ path: string; count: number }[]> {
  const lexer = new JsonLexer();
  const outline = new JsonOutline();
  const found: { path: string; array: Container; outer: Container[] }[] = [];
  const isList = ({ isArray, values }: Container): boolean => isArray && values > 1;
  for await (const chunk of text) {
    for (let at = 0; at < chunk.length; at++) {
      const character = chunk[at] as string;
      const array = outline.next(character, lexer.next(character), lexer.line);
      if (!array) continue;
      if (outline.open[0]?.isArray !== false) {
        return found
          .filter(({ array: { values, objects } }) => values > 0 && values === objects)
          .filter(({ outer }) => !outer.some(isList))
          .map(({ path, array: { values } }) => ({ path, count: values }))
          .sort((a, b) => b.count - a.count);
      }
      if (character === '[' && found.length < MAX_FOUND_ARRAYS && !outline.open.some(isList)) {
        found.push({ path: outline.path, array, outer: outline.open.slice(0, -1) });
      }
    }
  }
  outline.end(lexer.line);
  return [];
}
