-- The ranking as a quickfix list, with one row on the screen for each entry.
local M = {}

local LEAST_TEXT = 30

--- An entry for a place, with its text cut where the row ends. One with no place is text alone.
local function entry(location, text)
  local item, taken = {}, 3
  if type(location) == "table" then
    local start = location.range.start -- only indentation stands before it, so its column counts bytes too
    item = { filename = vim.uri_to_fname(location.uri), lnum = start.line + 1, col = start.character + 1 }
    taken = vim.fn.strdisplaywidth(("%s|%d col %d| "):format(vim.fn.fnamemodify(item.filename, ":."), item.lnum, item.col))
  end
  local room = math.max(vim.o.columns - taken, LEAST_TEXT)
  item.text = vim.fn.strdisplaywidth(text) > room and vim.fn.strcharpart(text, 0, room - 1) .. "…" or text
  return item
end

function M.show(listing)
  local items = {}
  for _, cause in ipairs(listing.causes) do
    for _, edit in ipairs(cause.edits) do
      local gone = type(edit.location) ~= "table" and edit.path .. ": " or ""
      table.insert(items, entry(edit.location, ("%s%s (%s)"):format(gone, cause.proof, edit.origin)))
    end
  end
  for _, suspect in ipairs(listing.suspects) do
    table.insert(items, entry(suspect.location, ("%s  %s  (%s)"):format(suspect.score, suspect.text, suspect.why)))
  end
  vim.fn.setqflist({}, " ", { title = "faultloc: " .. listing.summary, items = items })
  vim.cmd("copen | setlocal nowrap")
end

return M
