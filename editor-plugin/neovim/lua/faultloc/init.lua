-- The commands of the plugin. The language server holds all state and does all ranking.
local lsp = require("faultloc.client")
local quickfix = require("faultloc.quickfix")

local M = {}

local options = { cmd = { "faultloc", "lsp" }, filetypes = { "python", "c", "cpp" }, run_on_save = false }
local listings = {}
local complained = false

local function edits_of(listing)
  local edits = {}
  for _, cause in ipairs(listing.causes) do
    vim.list_extend(edits, cause.edits)
  end
  return edits
end

--- An edit or a suspect may be in a file of any type, such as a table of data. Its buffer needs the server too.
local function attach_if_listed(buffer)
  for id, listing in pairs(listings) do
    for _, entry in ipairs(vim.list_extend(edits_of(listing), listing.suspects)) do
      local here = type(entry.location) == "table" and vim.uri_to_fname(entry.location.uri) == vim.api.nvim_buf_get_name(buffer)
      if here and not vim.b[buffer].faultloc_client and vim.lsp.get_client_by_id(id) then
        lsp.attach(buffer, vim.lsp.get_client_by_id(id))
      end
    end
  end
end

local function on_ranking(id, listing)
  local finished = listing and listings[id] and listings[id].running and not listing.running
  listings[id] = listing
  if finished and listing.summary ~= "" then
    local edit = edits_of(listing)[1]
    vim.notify("faultloc: " .. listing.summary .. (edit and (". %s: %s"):format(listing.causes[1].proof, edit.path) or ""))
  end
  attach_if_listed(vim.api.nvim_get_current_buf())
  vim.cmd("silent doautocmd <nomodeline> User FaultlocRanking | redrawstatus!")
end

--- A missing command is reported whenever the user asks for something, and otherwise once.
local function client_for(buffer, asked)
  local client = lsp.ensure(buffer, options, on_ranking)
  if not client and (asked or not complained) then
    complained = true
    local message = "faultloc: the command %q was not found. Install faultloc, or give its path: "
      .. 'require("faultloc").setup({ cmd = { "/path/to/faultloc", "lsp" } })'
    vim.notify(message:format(options.cmd[1]), vim.log.levels.WARN)
  end
  return client
end

local function attach(buffer)
  local name, filetype = vim.api.nvim_buf_get_name(buffer), vim.bo[buffer].filetype
  local wanted = vim.tbl_contains(options.filetypes, filetype)
    or name:match("%.h$") and vim.tbl_contains(options.filetypes, "c") -- headers count as C++ in Neovim
  if name ~= "" and vim.bo[buffer].buftype == "" and wanted then
    local client = client_for(buffer, false)
    if client then
      lsp.attach(buffer, client)
    end
  end
end

local function plain(command)
  return function(client)
    lsp.execute(client, command, {})
  end
end

local function at_cursor(command)
  return function(client)
    lsp.execute(client, command, { vim.uri_from_bufnr(0), vim.fn.line(".") - 1 })
  end
end

local function jumping(command)
  return function(client)
    lsp.execute(client, command, {}, function(location)
      lsp.jump(client, location)
    end)
  end
end

local function list(client)
  local listing = listings[client.id]
  if not listing or #listing.suspects + #listing.causes == 0 then
    return vim.notify("faultloc: There are no suspects.")
  end
  quickfix.show(listing)
end

local commands = {
  run = function(client)
    vim.notify("faultloc: running the tests")
    lsp.execute(client, "faultloc.run", { vim.uri_from_bufnr(0) })
  end,
  cancel = plain("faultloc.cancel"),
  next = jumping("faultloc.next"),
  previous = jumping("faultloc.previous"),
  fine = at_cursor("faultloc.lineIsFine"),
  ["fine-function"] = at_cursor("faultloc.functionIsFine"),
  undo = plain("faultloc.undo"),
  clear = plain("faultloc.clear"),
  list = list,
}

--- Start faultloc in Python, C and C++ buffers. See `:help faultloc-setup`.
function M.setup(given)
  options = vim.tbl_extend("force", options, given or {})
  if type(options.cmd) == "string" then
    options.cmd = { vim.fn.expand(options.cmd), "lsp" }
  end
  local group = vim.api.nvim_create_augroup("faultloc", {})
  vim.api.nvim_create_autocmd("BufEnter", {
    group = group,
    callback = function(event)
      attach_if_listed(event.buf)
    end,
  })
  vim.api.nvim_create_autocmd("FileType", {
    group = group,
    callback = function(event)
      attach(event.buf)
    end,
  })
  for _, buffer in ipairs(vim.api.nvim_list_bufs()) do
    if vim.api.nvim_buf_is_loaded(buffer) then
      attach(buffer)
    end
  end
end

--- What `:Faultloc NAME` does.
function M.command(name)
  local action = commands[name == "" and "run" or name]
  if not action then
    local known = table.concat(M.complete(""), ", ")
    return vim.notify(("faultloc: %q is no command. Choose from %s."):format(name, known), vim.log.levels.ERROR)
  end
  local buffer = vim.api.nvim_get_current_buf()
  local client = client_for(buffer, true)
  if client then
    attach(buffer)
    action(client)
  end
end

function M.complete(typed)
  local names = vim.tbl_filter(function(name)
    return vim.startswith(name, typed)
  end, vim.tbl_keys(commands))
  table.sort(names)
  return names
end

--- A few words for a status line; none if there is no ranking.
function M.status()
  local client = lsp.find(vim.api.nvim_get_current_buf())
  local listing = client and listings[client.id]
  if listing and listing.running then
    return "faultloc: running" .. (listing.summary:match(" so far$") and ", " .. listing.summary or "")
  end
  return listing and listing.summary ~= "" and "faultloc: " .. listing.summary or ""
end

return M
