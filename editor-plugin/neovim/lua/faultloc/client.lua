-- Starting `faultloc lsp` and talking to it, across the changes to Neovim's LSP interface from 0.7 to 0.11.
local M = {}

local ROOT_SIGNS = { ".faultloc", "faultloc.toml", "pyproject.toml", "setup.py", "setup.cfg", ".git" }
local ids = {}

local function root_of(buffer)
  local name = vim.api.nvim_buf_get_name(buffer)
  local folder = (name == "" or vim.bo[buffer].buftype ~= "") and vim.fn.getcwd() or vim.fn.fnamemodify(name, ":p:h")
  local start = folder
  repeat
    for _, sign in ipairs(ROOT_SIGNS) do
      if vim.fn.getftype(folder .. "/" .. sign) ~= "" then
        return folder
      end
    end
    local child = folder
    folder = vim.fn.fnamemodify(folder, ":h")
  until folder == child
  return vim.startswith(start .. "/", vim.fn.getcwd() .. "/") and vim.fn.getcwd() or start
end

local function start(root, options, on_ranking)
  local capabilities = vim.lsp.protocol.make_client_capabilities()
  capabilities.experimental = { faultlocRanking = true }
  capabilities.window.showDocument = { support = false } -- the plugin jumps, the same way in every version
  local config = {
    name = "faultloc",
    cmd = options.cmd,
    root_dir = root,
    capabilities = capabilities,
    init_options = { runOnSave = options.run_on_save, diagnostics = options.diagnostics, args = options.args },
    handlers = {
      ["faultloc/ranking"] = function(_, listing, context)
        on_ranking(context.client_id, listing)
      end,
    },
    on_exit = vim.schedule_wrap(function(_, _, id)
      on_ranking(id, nil)
    end),
  }
  if vim.fn.has("nvim-0.11") == 1 then
    return vim.lsp.start(config, { attach = false })
  end
  return vim.lsp.start_client(config)
end

--- The running client of a buffer's project, if there is one.
function M.find(buffer)
  local id = vim.b[buffer].faultloc_client or ids[root_of(buffer)]
  return id and vim.lsp.get_client_by_id(id)
end

--- The client of a buffer's project, started if need be; nil if the command is missing.
function M.ensure(buffer, options, on_ranking)
  if not M.find(buffer) and vim.fn.executable(options.cmd[1]) == 1 then
    vim.b[buffer].faultloc_client = nil
    local root = root_of(buffer)
    ids[root] = M.find(buffer) and ids[root] or start(root, options, on_ranking)
  end
  return M.find(buffer)
end

function M.attach(buffer, client)
  vim.b[buffer].faultloc_client = client.id
  vim.lsp.buf_attach_client(buffer, client.id)
end

--- Execute a command of the server, as soon as it is ready.
function M.execute(client, command, arguments, on_result)
  if not client.initialized then
    return vim.defer_fn(function()
      if vim.lsp.get_client_by_id(client.id) then
        M.execute(client, command, arguments, on_result)
      end
    end, 50)
  end
  local params = { command = command, arguments = arguments }
  local function handler(err, result)
    if err then
      vim.notify("faultloc: " .. err.message, vim.log.levels.ERROR)
    elseif result and on_result then
      on_result(result)
    end
  end
  if vim.fn.has("nvim-0.11") == 1 then
    client:request("workspace/executeCommand", params, handler, 0)
  else
    client.request("workspace/executeCommand", params, handler, 0)
  end
end

function M.jump(client, location)
  if vim.lsp.util.show_document then
    vim.lsp.util.show_document(location, client.offset_encoding, { focus = true })
  else
    vim.lsp.util.jump_to_location(location, client.offset_encoding)
  end
end

return M
