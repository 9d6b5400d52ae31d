import { throwIfAborted } from '../../common/errors.js'
import { segmentName, tagsName } from '../../stores/vault-objects.js'
import { piecesOf } from '../format/extents.js'
import { flatten, type Layout, pageId } from '../format/layout.js'
import { manifestName, pageName } from '../format/object-names.js'
import { pageLoader, type Records, revisionOf } from './revisions.js'

/** The name of every object that a revision in the catalog needs, whether it is retained or waits to be pruned. */
export async function referencedObjects(context: Records, signal: AbortSignal | undefined): Promise<Set<string>> {
  const names = new Set<string>()
  const load = pageLoader(context, (id) => names.add(pageName(id)))
  for await (const record of context.catalog.history.all()) {
    throwIfAborted(signal)
    const { layout, public: tagged } = revisionOf(context, record)
    names.add(manifestName(context.keys, record))
    const unlessPruned = async (error: unknown): Promise<Layout> => {
      // Another gc may have dropped the revision and its pages since it was listed.
      if (await context.catalog.history.has(record)) throw error
      return []
    }
    const extents = await flatten(
      async (page) => (names.has(pageName(pageId(page))) ? [] : load(page).catch(unlessPruned)),
      layout,
    )
    for (const { segment } of piecesOf(context.geometry, extents)) {
      names.add(segmentName(segment))
      if (tagged) names.add(tagsName(segment))
    }
  }
  return names
}
